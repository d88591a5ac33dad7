//! Reported reads: fills, hits, TTLs, entries and query instances.

use serde_json::json;

use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert};

const REPORTED: &str = "[freshness]\nreads = 'reported'\nrefill_window = '0s'\n";

fn touch(id: u32) -> String {
    format!("UPDATE items SET value = random() WHERE id = {id}")
}

fn database() -> Postgres {
    Postgres::with(&format!("{ITEMS}; {}", insert(1, 5)))
}

#[test]
fn only_what_is_cached_is_purged_and_a_restart_misses_nothing() {
    let (postgres, (origin, _)) = (database(), receiver(200));
    let varnish = Varnish::start(origin.port);
    let project = Project::ready(
        &postgres,
        &format!("{REPORTED}{ITEM_RULE}[sinks.edge]\ntype = 'varnish'\nurl = '{}'", varnish.url()),
    );
    let daemon = project.start();
    let keys = |daemon: &Daemon, id| daemon.keys_of(|| postgres.sql(&touch(id)));
    assert!(keys(&daemon, 1).is_empty() && daemon.sketch().bytes.is_empty());
    let headers = json!({"Cache-Control": "max-age=3600", "Purgeline-Keys": "item:1 item:*", "xkey": "item:1 item:*"});
    assert_eq!(
        daemon.post("/v1/fills", &json!({"keys": ["item:1"], "elapsed_ms": 1})),
        (200, json!({"ttl_s": 3600, "headers": headers}))
    );
    assert_eq!((keys(&daemon, 1), keys(&daemon, 1)), (vec!["item:1".to_owned()], vec![]));
    assert!(daemon.sketch().has("item:1") && daemon.status()["skipped"] == 2);
    wait_until("a refill", || daemon.fill(json!({"keys": ["item:1"]})) > 0);
    assert_eq!(keys(&daemon, 1), ["item:1"]);

    // A read that began before the write.
    let overtaken = daemon.post("/v1/fills", &json!([{"keys": ["item:1"], "elapsed_ms": 60_000}, {"keys": ["item:2"], "elapsed_ms": 60_000}])).1;
    assert_eq!(
        (&overtaken[0], &overtaken[1]["ttl_s"]),
        (&json!({"ttl_s": 0, "headers": {"Cache-Control": "no-store"}}), &3600.into())
    );
    drop(daemon);
    let daemon = project.start();
    daemon.settle();
    assert_eq!(keys(&daemon, 2), ["item:2"]);
}

#[test]
fn a_report_that_was_slow_on_its_way_is_purged_after_the_window() {
    let (postgres, redis) = (database(), Redis::start());
    let project = Project::ready(
        &postgres,
        &format!(
            "{}{ITEM_RULE}[sinks.cache]\ntype = 'redis'\nurl = '{}'",
            REPORTED.replace("0s", "4s"),
            redis.url()
        ),
    );
    let daemon = project.start();
    postgres.sql(&touch(1));
    wait_until("the write to be skipped", || daemon.status()["skipped"] == 1);
    assert_eq!(daemon.fill(json!({"keys": ["item:1"]})), 3600);
    redis.set(&["item:1"]);
    wait_until("the purge", || !redis.has("item:1"));
    assert!(daemon.sketch().has("item:1"));
}

#[test]
fn with_shared_state_a_report_elsewhere_causes_no_miss() {
    let (postgres, redis) = (database(), Redis::start());
    let project = Project::ready(
        &postgres,
        &format!("{REPORTED}{ITEM_RULE}[state]\ntype = 'redis'\nurl = '{}'", redis.url()),
    );
    assert_has(&project.command(&["check"]).succeeded().err, &["every key still counts as cached"]);
    postgres.sql(&touch(1));
    assert_eq!(project.once(), ["item:1"]);
}

#[test]
fn bad_reports_are_refused_with_the_cause() {
    let project = Project::fed("");
    let daemon = project.start();
    for (path, body, status, cause) in [
        ("/v1/fills", json!({"keys": ["kk:1"]}), 400, "no rule gives `kk:1`"),
        ("/v1/fills", json!({"key": "k:1"}), 400, "unknown field `key`"),
        ("/v1/fills", json!({"keys": vec!["k:1"; 1001]}), 413, "over 1,000 keys"),
        ("/v1/fills", json!({"keys": ["x".repeat(1_100_000)]}), 413, "over 1 MiB"),
        ("/v1/hits", json!({"counts": {"k:1": -1}}), 400, "not valid"),
    ] {
        let (code, answer) = daemon.post(path, &body);
        assert!(code == status && answer["error"].as_str().unwrap().contains(cause), "{answer}");
    }
    assert_eq!(daemon.post("/v1/fills", &json!({"keys": ["k:1"], "elapsed_ms": -1})).1["ttl_s"], 0);
}

#[test]
fn hot_keys_show_their_rates_ttls_and_decisions() {
    let (postgres, redis) = (database(), Redis::start());
    let rest = format!(
        "{REPORTED}estimator = 'adaptive'\n{ITEM_RULE}columns = ['value']\n[sinks.cache]\ntype = 'redis'\nurl = '{}'\npolicy = 'adaptive'",
        redis.url()
    );
    let project = Project::ready(&postgres, &rest);
    let daemon = project.start();
    assert_eq!(
        daemon
            .post(
                "/v1/hits",
                &json!([{"counts": {"item:1": 400}}, {"counts": {"item:1": 100, "item:3": 5}}])
            )
            .0,
        204
    );
    (0..30).for_each(|n| drop(postgres.sql(&touch(if n == 0 { 1 } else { 2 }))));
    daemon.settle();
    assert_eq!([2, 3].map(|id| daemon.fill(json!({"keys": [format!("item:{id}")]}))), [0, 3600]);
    let hot: serde_json::Value = serde_json::from_str(&daemon.get("/v1/hot?limit=2")).unwrap();
    let [first, second] = &hot["keys"].as_array().unwrap()[..] else { panic!("{hot}") };
    assert_eq!(
        [&first["key"], &first["decision"], &second["key"], &second["decision"]],
        ["item:1", "update", "item:2", "invalidate"]
    );
    assert_eq!(
        (first["reads_per_s"].as_f64().unwrap() / first["writes_per_s"].as_f64().unwrap()).round(),
        500.0
    );
}

#[cfg(feature = "kafka")]
#[test]
fn hits_come_from_a_topic() {
    let broker = Broker::mock(&[("hits", 1)]);
    let project = Project::fed(&format!("[hits]\nbrokers = '{}'\ntopic = 'hits'", broker.address));
    let daemon = project.start();
    wait_until("a count to arrive", || {
        broker.send(
            "hits",
            ["junk", r#"{"counts": {"k:1": 3}}"#].map(|text| (String::new(), Some(text.into()))),
        );
        daemon.get("/v1/hot").contains("k:1")
    });
    daemon.terminate();
}

#[test]
fn entries_go_with_what_they_were_made_from_and_widen_when_that_is_lost() {
    let postgres = database();
    let project = Project::ready(&postgres, &format!("{REPORTED}max_tracked = 20\n{ITEM_RULE}"));
    let daemon = project.start();
    let register = || {
        assert!(daemon.fill(json!({"entry": "entry:box", "keys": ["item:1", "item:2"]})) > 0);
        assert!(
            daemon
                .fill(json!({"entry": "entry:page", "keys": ["item:3"], "entries": ["entry:box"]}))
                > 0
        );
    };
    register();
    assert_eq!(daemon.keys_of(|| postgres.sql(&touch(2))), ["entry:box", "entry:page", "item:2"]);
    register();
    assert_eq!(daemon.keys_of(|| postgres.sql(&touch(3))), ["entry:page", "item:3"]);
    assert_has(
        &daemon
            .post("/v1/fills", &json!({"entry": "entry:box", "entries": ["entry:page"]}))
            .1
            .to_string(),
        &["made from itself"],
    );
    assert_eq!(daemon.fill(json!({"entry": "entry:page", "entries": ["entry:unknown"]})), 0);
    let overfill = || {
        (0..8)
            .map(|n| {
                daemon.fill(json!({"entry": format!("entry:{n}"), "keys": ["item:4"]})).to_string()
            })
            .collect()
    };
    assert_eq!(daemon.keys_of(overfill), ["entry:*"]);
    drop(daemon);
    assert!(project.once().contains(&"entry:*".into()));
}

#[test]
fn range_parameters_are_matched_against_the_cached_instances() {
    let postgres = Postgres::with(
        "CREATE TABLE p (id int PRIMARY KEY, kind text, price numeric(6,2), day date)",
    );
    let project = Project::ready(&postgres, &format!(
        "{REPORTED}[queries.cheap]\nsql = 'SELECT id FROM p WHERE kind = $1 AND price < $2'\nparams = ['k', 'max']\nkey = 'cheap:{{k}}:{{max}}'\ninstances = true
         [queries.span]\nsql = 'SELECT id FROM p WHERE day BETWEEN $1 AND $2'\nparams = ['a', 'b']\nkey = 'span:{{a}}/{{b}}'\ninstances = true"
    ));
    let daemon = project.start();
    let all = [
        "cheap:a:-5",
        "cheap:a:10",
        "cheap:a:10.01",
        "cheap:a:1e2",
        "cheap:b:50",
        "span:2024-01-01/2024-01-31",
        "span:2024-01-15/2024-02-15",
        "span:2024-02-02/2024-03-01",
    ];
    let keys = |daemon: &Daemon, sql| {
        assert!(daemon.fill(json!({"keys": all})) > 0);
        daemon.keys_of(|| postgres.sql(sql))
    };
    assert_eq!(
        keys(&daemon, "INSERT INTO p VALUES (1, 'a', 10, '2024-02-01')"),
        [all[2], all[3], all[6]]
    );
    assert_eq!(keys(&daemon, "UPDATE p SET kind = 'b'"), [all[2], all[3], all[4]]);
    assert_eq!(keys(&daemon, "INSERT INTO p VALUES (2, 'a', -6, NULL)"), all[..4]);
    let late = |key| {
        daemon.post("/v1/fills", &json!({"keys": [key], "elapsed_ms": 60_000})).1["ttl_s"].clone()
    };
    assert_eq!([late("cheap:a:77"), late("cheap:c:77")], [0, 3600]);
    daemon.terminate();
    assert_eq!(keys(&project.start(), "UPDATE p SET price = 1"), ["cheap:*:*"]);
}
