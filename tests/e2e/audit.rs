//! `purgeline audit`, and the same inside the daemon.

use std::io::Write;
use std::sync::Mutex;

use serde_json::{Value, json};

use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert};

#[test]
fn finds_a_missing_tag_and_a_misspelt_key_and_passes_a_sound_setup() {
    let postgres =
        Postgres::with(&format!("{ITEMS}; {}; UPDATE items SET value = 'old'", insert(1, 3)));
    let (redis, reader) = (Redis::start(), Mutex::new(postgres.client()));
    let origin = Web::start(move |request| {
        let id = &request.target[3..];
        let body =
            value(&mut reader.lock().unwrap(), &format!("SELECT value FROM items WHERE id = {id}"));
        let tag = if id == "2" { "forgotten".into() } else { format!("item:{id}") };
        Response::new(200, body).header("cache-control", "max-age=3600").header("xkey", tag)
    });
    let (varnish, port) = (Varnish::start(origin.port), free_port());
    let mut command = unprivileged("memcached");
    let _memcached =
        Process::spawn(command.args(["-l", "127.0.0.1", "-p", &port.to_string()]), Signal::KILL)
            .await_port(port);
    let project = Project::new(&postgres.url(), &format!(
        "{ITEM_RULE}[sketch]\nmax_bits = 8192\n[freshness]\nrefill_window = '0s'
        [sinks.edge]\ntype = 'varnish'\nurl = '{0}'\n[sinks.redis]\ntype = 'redis'\nurl = '{1}'\n[sinks.mc]\ntype = 'memcached'\nservers = ['127.0.0.1:{port}']
        [audit]\ninterval = '1s'\ndelays = ['0s', '2s']\nedge = '{0}'\norigin = '{2}'\npages.item = ['https://shop.example/p/{{id}}']",
        varnish.url(), redis.url(), origin.url()
    )).set_up();
    let daemon = project.start();
    redis.query::<()>(&[
        "MSET",
        "item:1",
        r#"{"id":"1","value":"old"}"#,
        "item:03",
        r#"{"value":"old"}"#,
        "Items:1",
        "{}",
    ]);
    let report = |outcome: Outcome| serde_json::from_str::<Value>(&outcome.out).unwrap();
    let sound = report(project.command(&["audit", "--duration", "0s", "--json"]).succeeded());
    assert_eq!(
        sound["checks"][2],
        json!({"after": "cached", "consistent": 6, "absent": 6, "stale": 0, "unknown": 0, "consistent_share": 1.0})
    );
    assert_eq!(sound["unclaimed"], json!(["Items:* in redis (a misspelling of item:*?)"]));

    let watching = project.spawn(&["audit", "--duration", "4s", "--json"]);
    watching.await_log("streaming");
    postgres.sql("UPDATE items SET value = 'new'");
    let found = report(watching.finish().failed_with(&["caches serve stale data"]));
    assert_eq!(
        found["checks"][1],
        json!({"after": "2s", "consistent": 2, "absent": 6, "stale": 1, "unknown": 0, "consistent_share": 8.0 / 9.0})
    );
    assert_has(&found["inconsistent"].to_string(), &["https://shop.example/p/2"]);

    let mut memcached = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    memcached.write_all(b"set item:1 0 0 15\r\n{\"value\":\"old\"}\r\n").unwrap();
    postgres.await_acknowledged();
    let text = project.command(&["audit", "--duration", "0s"]).failed_with(&["stale"]).out;
    assert_has(
        &text,
        &[
            "stale: item:1 in mc",
            "stale: item:2 in https://shop.example/p/2",
            "stale: item:03 in redis",
        ],
    );
    wait_until("the daemon's own audit", || {
        daemon.get("/metrics").contains("purgeline_audit_inconsistent_keys 4")
    });
    assert_has(
        &daemon.get("/metrics"),
        &[r#"purgeline_audit_checks_total{after="2s",verdict="stale"}"#],
    );
}
