//! `purge`, `run --dry-run`, budgets as a user sees them, and purging everything.

use crate::conformance::Mock;
use crate::conformance::vendors::{AKAMAI, CLOUDFLARE};
use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert};

fn cloudflare(mock: &Mock, rest: &str) -> String {
    format!("[sinks.cdn]\n{}\n{rest}\n", CLOUDFLARE.settings.replace("URL", &mock.web.url()))
}

#[test]
fn purge_reaches_the_sinks_and_a_running_daemons_sketch() {
    let mock = Mock::start(&CLOUDFLARE);
    let project = Project::fed(&(cloudflare(&mock, "") + LOG));
    let alone = project.command(&["purge", "k:1", "https://shop.example/p/2"]).succeeded();
    assert!(
        mock.has(&["k:1", "https://shop.example/p/2"])
            && keys_in(&alone.out).contains("k:1")
            && alone.err.contains("the sketch was not told")
    );
    let daemon = project.start();
    project.command(&["purge", "k:*"]).succeeded();
    assert!(mock.has(&["k:*", "shop.example/p/"]) && daemon.sketch().wide == ["k:*"]);
    project.command(&["purge", "kk:1"]).failed_with(&["no rule gives `kk:1`", "k:*"]);
    Project::fed(&cloudflare(&mock, "").replace("hunter2", "wrong"))
        .command(&["purge", "k:1"])
        .failed_with(&["403", "Cache Purge permission"]);
}

#[test]
fn a_dry_run_calls_no_sink_and_moves_no_slot() {
    let (postgres, mock) = (Postgres::with(ITEMS), Mock::start(&AKAMAI));
    let project = Project::new(
        &postgres.url(),
        &format!(
            "{ITEM_RULE}[sinks.cdn]\n{}\nrefill_window = '0s'",
            AKAMAI.settings.replace("URL", &mock.web.url())
        ),
    )
    .set_up();
    assert_has(
        &project.command(&["explain"]).succeeded().out,
        &["for sink cdn, send Edge-Cache-Tag: item%3AID,item%3A%2A"],
    );
    postgres.sql(&insert(1, 2));
    let untouched = || {
        (
            postgres.sql(
                "SELECT string_agg(slot_name || confirmed_flush_lsn, '') FROM pg_replication_slots",
            ),
            std::fs::read(project.path("purgeline-state/test.state")).unwrap(),
        )
    };
    let before = untouched();
    assert_eq!(
        project.command(&["run", "--dry-run", "--once"]).succeeded().out,
        "{\"sink\":\"cdn\",\"would_send\":[\"item%3A1\",\"item%3A2\"]}\n"
    );
    assert!(untouched() == before && mock.web.requests().is_empty());

    let daemon = project.start();
    let rehearsal = project.spawn(&["run", "--dry-run"]);
    rehearsal.await_log("streaming");
    postgres.sql(&insert(3, 3));
    wait_until("both to see the write", || {
        rehearsal.output().contains("item%3A3") && mock.has(&["item%3A1", "item%3A3"])
    });
    daemon.await_ready();
}

#[cfg(feature = "kafka")]
#[test]
fn a_dry_run_commits_no_offset() {
    let broker = Broker::mock(&[("shop.public.items", 1)]);
    let project = Project::sourced(
        "kafka",
        &format!("{}{ITEM_RULE}{LOG}", broker.source("shop.public.items")),
    );
    broker.insert("shop.public.items", 1..=1);
    project.once();
    broker.insert("shop.public.items", 2..=2);
    assert_eq!(
        project.command(&["run", "--dry-run", "--once"]).succeeded().out,
        "{\"sink\":\"log\",\"would_send\":[\"item:2\"]}\n"
    );
    assert_eq!(broker.committed("shop.public.items"), 1);
}

#[test]
fn a_spent_budget_collapses_the_backlog_and_shows_in_the_metrics() {
    let mock = Mock::start(&CLOUDFLARE);
    let project = Project::fed(&cloudflare(&mock, "budget = { items = 100, per = '1h' }"));
    let daemon = project.start();
    let values: Vec<String> = (0..50).map(|n| n.to_string()).collect();
    daemon.write(&Vec::from_iter(values.iter().map(String::as_str)));
    wait_until("the wide key", || mock.has(&["k:*", "shop.example/p/"]));
    assert!(!mock.has(&["everything"]) && daemon.sketch().wide == ["k:*"]);
    assert_has(
        &daemon.get("/metrics"),
        &[
            r#"purgeline_sink_widened_total{sink="cdn",cause="budget"}"#,
            r#"purgeline_sink_budget_used_ratio{sink="cdn",limit="budget_items"}"#,
        ],
    );
    assert!(daemon.status()["sinks"]["cdn"]["budget_used"]["budget_items"].as_f64() > Some(0.1));
}

#[test]
fn a_whole_site_is_purged_only_on_request() {
    let version = Knob::new(1);
    let current = version.clone();
    let origin = Web::start(move |_| {
        Response::new(200, current.get()).header("cache-control", "max-age=3600")
    });
    let varnish = Varnish::start(origin.port);
    for (wide, untagged_page, calls) in
        [("rule", "1", &["k:*"]), ("everything", "2", &["everything"])]
    {
        let mock = Mock::start(&CLOUDFLARE);
        let project = Project::fed(&format!(
            "{}[sinks.v]\ntype = 'varnish'\nurl = '{}'\nwide = '{wide}'",
            cloudflare(&mock, &format!("wide = '{wide}'")),
            varnish.url()
        ));
        project.write(
            &std::fs::read_to_string(project.path("p.toml"))
                .unwrap()
                .replace("/p/{value}", "/{value}"),
        );
        varnish.get("/page");
        version.set(2);
        project.command(&["purge", "k:*"]).succeeded();
        assert_eq!(
            (varnish.get("/page").as_str(), &Vec::from_iter(mock.purged.lock().unwrap().clone())),
            (untagged_page, &calls.map(String::from).to_vec())
        );
    }
}
