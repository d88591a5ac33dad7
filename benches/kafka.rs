//! The daemon's rate on a topic, beside a consumer that does nothing. Both are timed from their
//! first record to their last, which leaves out joining the group.

#[allow(dead_code, unused_imports)]
#[path = "../tests/e2e/support/mod.rs"]
mod support;

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::{Duration, Instant};

use support::*;

const EVENTS: usize = 300_000;
const TOPIC: &str = "shop.public.items";

fn rate(mut records: impl Iterator) -> f64 {
    records.next().unwrap();
    let started = Instant::now();
    assert_eq!(records.take(EVENTS - 1).count(), EVENTS - 1);
    EVENTS as f64 / started.elapsed().as_secs_f64()
}

fn main() {
    let broker = Broker::start(&[(TOPIC, 4)]);
    broker.insert(TOPIC, 1..=EVENTS as u32);
    let consumer = broker.consumer(TOPIC);
    let idle =
        rate(std::iter::from_fn(|| consumer.poll(Duration::from_secs(60)).map(Result::unwrap)));
    drop(consumer);
    let project = Project::sourced(
        "kafka",
        &format!(
            "{}\n[records.item]\ntable = 'items'\nkey = 'item:{{id}}'\n{LOG}",
            broker.source(TOPIC)
        ),
    );
    let mut daemon =
        Process::spawn_with(project.binary(&["run"]).stdout(Stdio::piped()), Signal::KILL);
    let busy = rate(BufReader::new(daemon.child.stdout.take().unwrap()).lines());
    println!(
        "\n| Consumer | Events a second |\n| --- | --- |\n| librdkafka, doing nothing | {idle:.0} |\n| Purgeline, keys to a pipe | {busy:.0} |"
    );
}
