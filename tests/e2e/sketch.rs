//! The sketch as served, and the other routes.

use std::io::Read;
use std::process::Command;

use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert};

#[test]
fn the_reference_reader_finds_every_key() {
    let postgres = Postgres::with(ITEMS);
    let project = Project::ready(
        &postgres,
        &format!("{ITEM_RULE}[records.value]\ntable = 'items'\nkey = 'value:{{value}}'"),
    );
    let daemon = project.start();
    postgres.sql(&format!("{}; INSERT INTO items VALUES (0, 'Zoë 日本')", insert(1, 3000)));
    assert_eq!(
        daemon.await_covered().m,
        32_768,
        "the smallest power of two that holds 3,000 keys at 1%"
    );
    std::fs::write(project.path("sketch.json"), daemon.get("/v1/sketch")).unwrap();
    let script = "const filter = new (require(process.argv[1]).BloomFilter)(require(process.argv[2]));
        const count = (from) => Array.from({length: 3000}, (_, n) => filter.contains(`item:${from + n}`)).filter(Boolean).length;
        console.log(JSON.stringify([count(1), count(10000) < 30, filter.contains('value:' + encodeURIComponent('Zoë 日本'))]))";
    let output = run(Command::new("node")
        .args(["-e", script])
        .arg(tool("baqend/commonjs/lib/caching/BloomFilter.js"))
        .arg(project.path("sketch.json")));
    assert_eq!(output.trim(), "[3000,true,true]");

    let response = http()
        .get(daemon.url("/v1/sketch"))
        .header("accept-encoding", "br, gzip;q=0.5")
        .header("origin", "https://a.example")
        .send()
        .unwrap();
    assert_eq!(
        ["access-control-allow-origin", "content-encoding"]
            .map(|name| response.headers()[name].clone()),
        ["*", "gzip"]
    );
    let mut text = String::new();
    flate2::read::GzDecoder::new(response).read_to_string(&mut text).unwrap();
    assert_eq!(Sketch::parse(&text).bytes, daemon.sketch().bytes);
}

#[test]
fn a_key_leaves_after_max_ttl_unless_its_purge_is_late() {
    let postgres = Postgres::with(&format!("{ITEMS}; CREATE TABLE other (id int PRIMARY KEY)"));
    let port = free_port();
    let project = Project::ready(&postgres, &format!(
        "[freshness]\nmax_ttl = '2s'\nrefill_window = '0s'\n{ITEM_RULE}[records.other]\ntable = 'other'\nkey = 'other:{{id}}'
         [sinks.cache]\ntype = 'redis'\nurl = 'redis://127.0.0.1:{port}'\nrules = ['item']"
    ));
    let daemon = project.start();
    postgres.sql("INSERT INTO items VALUES (1); INSERT INTO other VALUES (1)");
    assert!(daemon.await_covered().has("other:1"));
    let sketch = wait_for("the punctual key to leave", || {
        Some(daemon.sketch()).filter(|sketch| !sketch.has("other:1"))
    });
    assert!(sketch.has("item:1"));
    let _redis = Redis::on(port, &[]);
    wait_until("the late purge", || daemon.status()["sinks"]["cache"]["delivered"] == 1);
    assert!(daemon.sketch().has("item:1"));
    wait_until("the late key to leave", || daemon.sketch().bytes.is_empty());
}

#[test]
fn the_age_never_claims_a_write_that_the_sketch_lacks() {
    let postgres = Postgres::with(ITEMS);
    let project = Project::ready(&postgres, ITEM_RULE);
    let daemon = project.start();
    let mut client = postgres.client();
    value(&mut client, "SET synchronous_commit = off");
    for id in 1..=8 {
        value(&mut client, &insert(id, id));
        assert!(daemon.await_covered().has(&format!("item:{id}")));
    }
}

#[test]
fn a_daemon_that_has_not_reached_its_source_claims_nothing() {
    let project = Project::new(&format!("postgres://u@127.0.0.1:{}/d", free_port()), ITEM_RULE);
    let daemon = project.spawn(&["run"]);
    daemon.await_unready("no answer from Postgres");
    assert!(daemon.sketch().age_ms > 1_000_000_000);
    assert_eq!(daemon.get("/healthz"), "alive\n");
    daemon.terminate();
}

#[test]
fn private_routes_need_the_token_or_a_local_caller() {
    let postgres = Postgres::with(ITEMS);
    let project = Project::ready(&postgres, ITEM_RULE);
    let status = |daemon: &Daemon, path, (name, value): (&str, &str)| {
        http().get(daemon.url(path)).header(name, value).send().unwrap().status().as_u16()
    };
    let daemon = project.start();
    postgres.sql(&insert(1, 2));
    daemon.settle();
    assert_has(
        &daemon.get("/metrics"),
        &[
            "purgeline_source_changes_total 2\n",
            "purgeline_sink_delivered_total{sink=\"log\"} 2\n",
            "purgeline_ready 1\n",
        ],
    );
    for foreign in [
        ("origin", "https://a.example"),
        ("host", "rebound.example"),
        ("sec-fetch-site", "cross-site"),
    ] {
        assert_eq!(
            ["/v1/status", "/metrics", "/v1/sketch", "/readyz"]
                .map(|path| status(&daemon, path, foreign)),
            [403, 403, 200, 200]
        );
    }
    daemon.terminate();

    let project = project.server("token = 'open-sesame'");
    let daemon = project.start();
    assert_eq!(
        ["Bearer open-sesame", "Bearer open", "open-sesame"].map(|value| status(
            &daemon,
            "/v1/status",
            ("authorization", value)
        )),
        [200, 401, 401]
    );
    assert_eq!(
        ["/metrics", "/v1/sketch", "/healthz"].map(|path| status(&daemon, path, ("x", "y"))),
        [401, 200, 200]
    );
}

#[test]
fn partitions_are_fetched_apart_or_merged_and_survive_being_rearranged() {
    let rules = |first: &str| {
        let rule = |name, sketch| {
            format!("[records.{name}]\ntable = 't'\nkey = '{name}:{{value}}'\nsketch = {sketch}\n")
        };
        [rule("a", first), rule("b", "'two'"), rule("secret", "false")].concat()
    };
    let project = Project::fed(&rules("'one'"));
    let daemon = project.start();
    daemon.write(&["1"]);
    wait_until("the write", || daemon.sketch().has("k:1"));
    let look = |daemon: &Daemon, query: &str| {
        let sketch = Sketch::parse(&daemon.get(&format!("/v1/sketch{query}")));
        let has = ["k:1", "a:1", "b:1", "secret:1"].into_iter().filter(|tag| sketch.has(tag));
        format!("{} | {}", Vec::from_iter(has).join(" "), sketch.wide.join(" "))
    };
    daemon.await_covered();
    assert_eq!(look(&daemon, ""), "k:1 a:1 b:1 | secret:*");
    assert_eq!(look(&daemon, "?partitions=one"), "a:1 | b:* entry:* k:* secret:*");
    assert_eq!(look(&daemon, "?partitions=two,default"), "k:1 b:1 | a:* secret:*");
    assert_has(&daemon.get("/v1/sketch?partitions=onee"), &["no such partition", "`one`"]);
    daemon.terminate();

    let text = std::fs::read_to_string(project.path("p.toml")).unwrap();
    project.write(&text.replace("'one'", "'two'").replace("sketch = false", ""));
    assert_eq!(look(&project.start(), ""), "k:1 b:1 | a:* secret:*");
}
