//! Outboxes and the first sinks.

use hmac::{KeyInit, Mac};

use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert, webhook};

#[test]
fn a_failing_sink_is_widened_and_holds_up_no_other() {
    let postgres = Postgres::with(ITEMS);
    let (hook, status) = receiver(500);
    let project = Project::ready(
        &postgres,
        &format!("{ITEM_RULE}{}max_pending = 100", webhook("hook", &hook)),
    );
    let daemon = project.start();
    postgres.sql(&insert(1, 20_000));
    daemon.await_key("item:20000");
    assert_eq!(daemon.keys().len(), 20_000);
    wait_until("the overflow", || {
        daemon.status()["sinks"]["hook"]["widened"]["overflow"].as_u64() > Some(0)
    });
    assert!(daemon.status()["sinks"]["hook"]["backlog"].as_u64() <= Some(1100));
    status.set(200);
    postgres.await_acknowledged();
    assert!(hook.keys().contains("item:*"));
}

#[test]
fn a_busy_sink_slows_the_source_and_the_stream_outlives_its_timeout() {
    let postgres = Postgres::with(ITEMS);
    let busy = Knob::new(true);
    let waiting = busy.clone();
    let hook = Web::start(move |_| {
        wait_until("the test to release the sink", || !waiting.get());
        Response::new(200, "")
    });
    let project = Project::ready(
        &postgres,
        &format!(
            "timeout = '2s'\n{ITEM_RULE}{}max_pending = 100\ntimeout = '1m'",
            webhook("hook", &hook)
        ),
    );
    let daemon = project.start();
    postgres.sql(&insert(1, 150_000));
    wait_until("two timeouts to pass", || daemon.sketch().age_ms > 4500);
    assert!(daemon.status()["source"]["changes"].as_u64() < Some(20_000));
    busy.set(false);
    postgres.await_acknowledged();
    assert_eq!((hook.keys().len(), &daemon.status()["source"]["reconnects"]), (150_000, &0.into()));
}

#[test]
fn webhooks_are_signed_and_one_rejected_key_widens() {
    let postgres = Postgres::with(ITEMS);
    let hook = Web::start(|request| {
        Response::new(if request.body.contains("item:3") { 400 } else { 204 }, "")
    });
    let rest = format!(
        "{ITEM_RULE}urls = ['https://a.example/i/{{id}}']\n{}secret = 's3cret'\ninclude_urls = true\nheaders.X-Team = 'a'",
        webhook("hook", &hook)
    );
    let project = Project::ready(&postgres, &rest);
    postgres.sql(&insert(1, 4));
    project.once();
    assert_eq!(Vec::from_iter(hook.keys()), ["item:*", "item:1", "item:2", "item:4"]);
    let bodies: String = hook.accepted().iter().map(|request| request.body.as_str()).collect();
    assert_has(
        &bodies,
        &[r#""url":"https://a.example/i/3""#, r#""prefix":"https://a.example/i/","wide":true"#],
    );
    for Request { method, headers, body, .. } in hook.requests() {
        let (time, signature) = headers["purgeline-signature"][2..].split_once(",v1=").unwrap();
        let mac = hmac::Hmac::<sha2::Sha256>::new_from_slice(b"s3cret")
            .unwrap()
            .chain_update(format!("{time}.{body}"));
        mac.verify_slice(&hex::decode(signature).unwrap()).unwrap();
        assert_eq!((method.as_str(), headers["x-team"].as_str()), ("POST", "a"));
    }
}

#[test]
fn odd_values_stay_data_in_headers_urls_and_patterns() {
    let (postgres, redis) = (Postgres::with(ITEMS), Redis::start());
    let version = Knob::new(1);
    let current = version.clone();
    let origin = Web::start(move |request| {
        let tags = match request.target.as_str() {
            "/tagged" => "v[1]?:a%20b%2Cc%0D%0AX:%20%2A[%C3%A9%25 v[1]?:*",
            "/bystander" => "v[1]?:a v[1]?:*",
            _ => "none",
        };
        Response::new(200, current.get())
            .header("cache-control", "max-age=3600")
            .header("xkey", tags)
    });
    let nodes = [Varnish::start(origin.port), Varnish::start(origin.port)];
    let project = Project::ready(&postgres, &format!(
        "[freshness]\nrefill_window = '0s'\n[records.v]\ntable = 'items'\nkey = 'v[1]?:{{value}}'\nurls = ['https://shop.example/v.1/{{value}}?a=b']
         [sinks.edge]\ntype = 'varnish'\nurls = ['{}', '{}']\n[sinks.cache]\ntype = 'redis'\nurl = '{}'",
        nodes[0].url(), nodes[1].url(), redis.url()
    ));
    let paths = [
        "/tagged",
        "/v.1/a%20b%2Cc%0D%0AX%3A%20%2A%5B%C3%A9%25?a=b",
        "/bystander",
        "/v.1/other",
        "/vx1/other",
    ];
    let pages = || nodes.each_ref().map(|node| paths.map(|path| node.get(path)).concat());
    let keys = ["v[1]?:a b,c\r\nX: *[é%", "v[1]?:a", "v1x:a"];
    assert_eq!(pages(), ["11111"; 2]);
    redis.set(&keys);

    version.set(2);
    postgres.sql(r"INSERT INTO items VALUES (1, E'a b,c\r\nX: *[é%')");
    assert_eq!(project.once(), keys[..1]);
    assert_eq!(
        (pages(), keys.map(|key| redis.has(key))),
        (["22111"; 2].map(String::from), [false, true, true])
    );

    // As a tag this is too long for a header, though Redis takes it.
    version.set(3);
    postgres.sql("INSERT INTO items VALUES (2, repeat(' ', 3000))");
    project.once();
    assert_eq!(pages(), ["33331"; 2]);

    postgres.sql("TRUNCATE items");
    project.once();
    assert_eq!(keys.map(|key| redis.has(key)), [false, false, true]);
}

#[test]
fn a_varnish_without_the_vcl_has_purged_nothing() {
    let postgres = Postgres::with(ITEMS);
    let (origin, _) = receiver(200);
    let (bare, good) = (Varnish::with(origin.port, ""), Varnish::start(origin.port));
    let project = Project::ready(
        &postgres,
        &format!(
            "{ITEM_RULE}[sinks.edge]\ntype = 'varnish'\nurls = ['{}', '{}']",
            bare.url(),
            good.url()
        ),
    );
    project.command(&["check"]).failed_with(&[
        "p.toml:9",
        "without Purgeline-Purged",
        "purgeline.vcl",
    ]);
    let daemon = project.start();
    postgres.sql(&insert(1, 1));
    let written = postgres.lsn();
    daemon.await_unready("purgeline.vcl");
    let delivered = |node: &Varnish| {
        daemon.status()["sinks"][format!("edge@127.0.0.1:{}", node.port)]["delivered"].clone()
    };
    wait_until("the other node's two purges", || delivered(&good) == 2);
    assert!(delivered(&bare) == 0 && !postgres.has_confirmed(&written));
}

#[test]
fn a_wide_key_sweeps_redis_without_keys_or_flushall() {
    let postgres = Postgres::with(ITEMS);
    let redis = Redis::on(
        free_port(),
        &[
            "--enable-debug-command",
            "yes",
            "--rename-command",
            "KEYS",
            "",
            "--rename-command",
            "FLUSHALL",
            "",
        ],
    );
    redis.query::<()>(&["DEBUG", "POPULATE", "100000", "item"]);
    redis.query::<()>(&["DEBUG", "POPULATE", "500", "other"]);
    let project = Project::ready(
        &postgres,
        &format!(
            "{ITEM_RULE}[sinks.cache]\ntype = 'redis'\nurl = '{}'\nrefill_window = '0s'",
            redis.url()
        ),
    );
    postgres.sql("TRUNCATE items");
    project.once();
    assert_eq!(redis.query::<u32>(&["DBSIZE"]), 500);
}

#[test]
fn redis_is_purged_after_it_was_frozen() {
    let (postgres, redis) = (Postgres::with(ITEMS), Redis::start());
    let project = Project::ready(
        &postgres,
        &format!(
            "{ITEM_RULE}[sinks.cache]\ntype = 'redis'\nurl = '{}'\ntimeout = '200ms'",
            redis.url()
        ),
    );
    let daemon = project.start();
    redis.set(&["item:1"]);
    redis.process.signal(Signal::STOP);
    postgres.sql(&insert(1, 1));
    wait_until("a time-out", || daemon.status()["sinks"]["cache"]["error"].is_string());
    redis.process.signal(Signal::CONT);
    postgres.await_acknowledged();
    assert!(!redis.has("item:1"));
}
