//! The real outbox with real vendors' limits, on a virtual clock.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use crate::delivery::{Call, Outbox};
use crate::model::key::{Form, Key, RuleId};
use crate::model::time::Moment;
use crate::rules::Rules;

const STEP: Duration = Duration::from_millis(20);

fn outbox(sink: &str) -> Outbox {
    let text = format!(
        "records.busy = {{ table = 'a', key = 'a:{{id}}' }}\nrecords.calm = {{ table = 'b', key = 'b:{{id}}' }}\n[sinks.cdn]\n{sink}"
    );
    let (outbox, problems) = crate::config::read_text(&text, Path::new("test"), |file| {
        let rules = std::sync::Arc::new(Rules::read(file));
        let (_, to) = crate::sink::read(
            file,
            &crate::freshness::Settings::read(&file.section("freshness")),
            &rules,
            None,
        )
        .remove(0);
        Outbox::new(to.policy, to.sink.lanes(), to.sink.rates(), rules)
    })
    .unwrap();
    assert_eq!(problems, []);
    outbox
}

/// Writes `each_step` keys of the busy rule at every step, and one of the calm rule each second.
/// Gives the calls, and the longest that any key waited to be covered.
fn drive(mut outbox: Outbox, seconds: u64, each_step: u64) -> (Vec<(Moment, Call)>, Duration) {
    let (mut calls, mut worst, mut now) = (Vec::new(), Duration::ZERO, Moment(1_000_000_000_000));
    let mut uncovered = [BTreeMap::<String, Moment>::new(), BTreeMap::new()];
    for step in 0.. {
        if step < seconds * 50 {
            let mut keys: Vec<Key> = (0..each_step)
                .map(|n| Key::new(RuleId(0), Form::Exact, &format!("a:{}", step * each_step + n)))
                .collect();
            keys.extend(
                (step % 50 == 0).then(|| Key::new(RuleId(1), Form::Exact, &format!("b:{step}"))),
            );
            keys.iter().for_each(|key| {
                uncovered[key.rule.index()].insert(key.text.to_string(), now);
            });
            assert!(outbox.has_room(now), "a limit must widen, not hold the source back");
            outbox.handle_keys(step + 1, &keys, now);
        } else if outbox.owed().is_none() {
            break;
        }
        while let Some(call) = outbox.poll_call(now) {
            for key in call.keys.iter() {
                let waiting = &mut uncovered[key.rule.index()];
                let oldest = if key.form == Form::Wide {
                    std::mem::take(waiting).into_values().min()
                } else {
                    waiting.remove(key.text.as_str())
                };
                worst = worst.max(now.since(oldest.unwrap_or(now)));
            }
            outbox.handle_result(&call, Ok(()), now);
            calls.push((now, call));
        }
        now = now + STEP;
    }
    assert!(uncovered.iter().all(BTreeMap::is_empty));
    (calls, worst)
}

#[test]
fn five_thousand_writes_a_second_break_none_of_cloudflares_free_limits() {
    let (calls, worst) = drive(outbox("type = 'cloudflare'\nzone_id = 'z'\ntoken = 't'"), 600, 100);
    // The vendor's bucket: 25 calls, and one more every 12 seconds.
    let (mut tokens, mut last) = (25.0, calls[0].0);
    for (time, call) in &calls {
        tokens = f64::min(25.0, tokens + time.since(last).as_secs_f64() / 12.0) - 1.0;
        assert!(tokens > -1e-9 && call.keys.len() <= 100);
        last = *time;
    }
    assert!(
        calls.iter().flat_map(|(_, call)| call.keys.iter()).all(|key| key.text != "b:*"),
        "the calm rule keeps its exact keys"
    );
    assert_eq!(worst.as_secs_f64().ceil(), 12.0, "docs/sinks.md gives this figure");
}

#[test]
fn a_budget_holds_in_every_period_and_a_load_within_the_limits_is_never_widened() {
    let fastly = "type = 'fastly'\nservice_id = 's'\ntoken = 't'\n";
    let (calls, _) =
        drive(outbox(&format!("{fastly}budget = {{ items = 30, per = '1m' }}")), 300, 2);
    for (start, _) in &calls {
        let period = calls
            .iter()
            .filter(|(time, _)| time >= start && time.since(*start) < Duration::from_secs(60));
        assert!(period.map(|(_, call)| call.keys.len()).sum::<usize>() <= 30);
    }
    let (calls, worst) = drive(outbox(fastly), 30, 2);
    assert!(
        calls.iter().flat_map(|(_, call)| call.keys.iter()).all(|key| key.form == Form::Exact)
            && worst <= STEP
    );
}
