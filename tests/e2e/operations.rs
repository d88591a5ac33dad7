//! Standby daemons, saved backlogs, reloads, old state and slow clients.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert, webhook};

const SMALL: &str = "[sketch]\nmax_bits = 8192\n";

#[test]
fn a_standby_serves_the_sketch_takes_over_and_is_not_harmed_by_a_woken_leader() {
    let postgres = Postgres::with(ITEMS);
    let rest = format!("{ITEM_RULE}{SMALL}[state]\ntype = 'postgres'\n{LOG}");
    let projects =
        [Project::new(&postgres.url(), &rest).set_up(), Project::new(&postgres.url(), &rest)];
    let [first, second] = projects.each_ref().map(Project::start);
    let role = |daemon: &Daemon| daemon.status()["role"].as_str().unwrap().to_owned();
    assert_eq!([&first, &second].map(role), ["leader", "standby"]);
    postgres.sql(&insert(1, 1));
    assert!(second.await_covered().has("item:1") && second.keys().is_empty());
    projects[1].command(&["teardown"]).failed_with(&["another purgeline process leads"]);

    // Its connection keeps the slot, so the next leader must take that away.
    first.process.signal(Signal::STOP);
    postgres.sql(&insert(2, 2));
    second.await_key("item:2");
    postgres.await_acknowledged();
    let reader = postgres.sql("SELECT active_pid FROM pg_replication_slots");
    first.process.signal(Signal::CONT);
    postgres.sql(&insert(3, 3));
    assert!(first.await_covered().has("item:3"));
    assert_eq!(
        [role(&first), postgres.sql("SELECT active_pid FROM pg_replication_slots")],
        ["standby".into(), reader]
    );
    assert!(!first.keys().contains("item:3") && !second.keys().contains("item:*"));

    drop(second);
    postgres.sql(&insert(4, 4));
    first.await_key("item:4");
    let sketch = first.await_covered();
    assert!((1..=4).all(|id| sketch.has(&format!("item:{id}"))) && sketch.wide.is_empty());
    first.terminate();

    postgres.sql("DELETE FROM purgeline.sketch WHERE part = 1");
    assert!(projects[1].start().sketch().is_full(), "a damaged state is noticed");
    projects[1].command(&["teardown"]).succeeded();
    assert_eq!(postgres.sql("SELECT count(*) FROM purgeline.state"), "0");
}

#[test]
fn a_sink_that_stays_down_holds_no_wal_and_gets_its_backlog_after_a_crash() {
    let (postgres, redis) = (Postgres::with(ITEMS), Redis::start());
    for (first, state) in [
        (0, "type = 'file'".into()),
        (100_000, "type = 'postgres'".into()),
        (200_000, format!("type = 'redis'\nurl = '{}'", redis.url())),
    ] {
        let ((down, _), (hook, _)) = (receiver(503), receiver(200));
        let few = "[queries.few]\nsql = 'SELECT 1 FROM items WHERE id = $1 AND value IS NOT NULL'\nparams = ['id']\nkey = 'few:{id}'";
        let pipeline = |sink, hook| {
            format!(
                "{ITEM_RULE}{few}\n{SMALL}[state]\n{state}\n{}max_hold = '1s'",
                webhook(sink, hook)
            )
        };
        let project = Project::new(&postgres.url(), &pipeline("hook", &down)).set_up();
        let daemon = project.start();
        postgres.sql(&format!(
            "INSERT INTO items VALUES ({first}, 'v'); {}",
            insert(first + 1, first + 10_000)
        ));
        postgres.await_acknowledged();
        drop(daemon);
        project.rewrite(&postgres.url(), &pipeline("renamed", &hook));
        project.once();
        assert_eq!(
            Vec::from_iter(hook.keys()),
            [format!("few:{first}"), "item:*".into()],
            "{state}"
        );
        let calls = hook.requests().len();
        project.once();
        assert_eq!(hook.requests().len(), calls, "a delivered backlog is forgotten");
        project.command(&["teardown"]).succeeded();
    }
}

#[test]
fn the_purge_that_a_slow_report_asks_for_survives_a_crash() {
    let (postgres, redis) = (Postgres::with(ITEMS), Redis::start());
    let pipeline = |window| {
        format!(
            "{ITEM_RULE}{SMALL}[freshness]\nreads = 'reported'\nrefill_window = '3s'\n[sinks.cache]\ntype = 'redis'\nurl = '{}'\nrefill_window = '{window}'",
            redis.url()
        )
    };
    let project = Project::new(&postgres.url(), &pipeline("1h")).set_up();
    let daemon = project.start();
    wait_until("a report just after a write", || {
        postgres.sql("INSERT INTO items VALUES (1) ON CONFLICT (id) DO UPDATE SET value = ''");
        daemon.await_covered();
        daemon.fill(json!({"keys": ["item:1"]}));
        daemon.status()["sinks"]["cache"]["awaiting_second_purge"] != 0
    });
    redis.set(&["item:1"]);
    postgres.await_acknowledged();
    drop(daemon);
    project.rewrite(&postgres.url(), &pipeline("0s"));
    project.once();
    assert!(!redis.has("item:1"));
}

#[test]
fn sighup_reloads_with_no_gap_and_widens_what_changed() {
    let postgres = Postgres::with(&format!("{ITEMS}; CREATE TABLE other (id int PRIMARY KEY)"));
    let rule = |name, table, key| format!("[records.{name}]\ntable = '{table}'\nkey = '{key}'\n");
    let project = Project::ready(
        &postgres,
        &format!("{ITEM_RULE}{SMALL}{}", rule("second", "items", "old:{id}")),
    );
    let daemon = project.start();
    let reload = |rest: &str| {
        project.rewrite(&postgres.url(), &format!("{rest}{SMALL}{LOG}"));
        daemon.process.signal(Signal::HUP);
    };
    for (broken, cause) in [
        ("[records.item".into(), "not valid TOML"),
        (rule("item", "items", "item:{nope}"), "nope"),
        (rule("item", "other", "item:{id}"), "publication"),
        (format!("slot = 'another'\n{ITEM_RULE}"), "`source.slot` cannot change"),
    ] {
        reload(&format!("{broken}\n"));
        wait_until(cause, || {
            daemon.status()["reload_error"].as_str().is_some_and(|error| error.contains(cause))
        });
    }
    assert_eq!(daemon.keys_of(|| postgres.sql(&insert(1, 1))), ["item:1", "old:1"]);

    let mut client = postgres.client();
    for id in 2..=200 {
        if id == 100 {
            reload(&format!(
                "{}{}{ITEM_RULE}",
                rule("added", "items", "added:{id}"),
                rule("second", "items", "new:{id}")
            ));
        }
        value(&mut client, &insert(id, id));
        assert!(daemon.sketch().has("item:1"), "the listener stays open");
    }
    daemon.await_key("old:*");
    assert_eq!(daemon.keys_of(|| postgres.sql(&insert(0, 0))).last().unwrap()[..4], *"new:");
    let (keys, sketch) = (daemon.keys(), daemon.sketch());
    assert!(
        (0..=200).all(|id| keys.contains(&format!("item:{id}")))
            && keys.contains("added:0")
            && !keys.contains("old:0")
    );
    assert!(
        sketch.wide == ["new:*", "old:*"]
            && !sketch.is_full()
            && daemon.status()["reload_error"].is_null()
    );
    daemon.terminate();
    assert_eq!(project.once(), [""; 0], "a change widens once");
}

#[test]
fn a_reload_outlasts_a_failing_store_and_settles_nothing_that_is_still_owed() {
    let (postgres, cdn) = (Postgres::with(ITEMS), Web::start(|_| Response::new(503, "")));
    let rest = format!(
        "{ITEM_RULE}{SMALL}[freshness]\nreads = 'reported'\n[sinks.edge]\ntype = 'varnish'\nurl = '{}'\nmax_hold = '1h'",
        cdn.url()
    );
    let project = Project::new(&postgres.url(), &rest).set_up();
    let daemon = project.start();
    daemon.fill(json!({"keys": ["item:1"]}));
    let before = std::time::Instant::now();
    postgres.sql(&insert(1, 1));
    let margin = before.elapsed();
    daemon.await_covered();
    let obstacle = project.path("purgeline-state/test.draft");
    wait_until("the draft's name to be free", || std::fs::create_dir(&obstacle).is_ok());
    daemon.process.signal(Signal::HUP);
    wait_until("the next term to find the store failing", || {
        daemon
            .process
            .log()
            .split_once("reloading")
            .is_some_and(|(_, later)| later.contains("cannot save"))
    });
    std::fs::remove_dir(obstacle).unwrap();
    daemon.await_covered();
    let since_write = (before.elapsed() - margin).as_millis() as u64;
    let sketch: serde_json::Value = serde_json::from_str(&daemon.get("/v1/sketch")).unwrap();
    assert!(sketch["settled_ms"].as_u64() >= Some(since_write), "{since_write} {sketch}");
}

#[test]
fn the_lease_is_renewed_by_saves_and_without_them_and_given_up_at_the_end() {
    let postgres = Postgres::with(ITEMS);
    let rest = format!("{ITEM_RULE}{SMALL}[state]\ntype = 'postgres'\n{LOG}");
    let project = Project::new(&postgres.url(), &rest).set_up();
    let daemon = project.start();
    let await_renewals = || {
        let later = postgres.sql("SELECT now() + '4s'");
        postgres.await_true(&format!("SELECT lease_until > '{later}' FROM purgeline.state"));
    };
    await_renewals();
    let mut obstacle = postgres.client();
    obstacle.batch_execute("BEGIN; LOCK purgeline.sketch").unwrap();
    await_renewals();
    drop(obstacle);

    // Saves leave the lease's own connection idle, and something closes it.
    await_renewals();
    let close = "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE query ^@ 'UPDATE purgeline.state SET lease_until'";
    assert_eq!(postgres.sql(close), "t");
    daemon.terminate();
    assert_eq!(postgres.sql("SELECT lease_until <= now() FROM purgeline.state"), "t");
}

#[test]
fn a_daemon_that_loses_its_lease_while_it_drains_still_exits() {
    let (mut postgres, (hook, _)) = (Postgres::with(ITEMS), receiver(503));
    let rest = format!("{ITEM_RULE}{SMALL}[state]\ntype = 'postgres'\n{}", webhook("hook", &hook));
    let project = Project::new(&postgres.url(), &rest).server("drain_timeout = '1h'").set_up();
    let daemon = project.start();
    postgres.sql(&insert(1, 1));
    daemon.await_covered();
    daemon.process.signal(Signal::TERM);
    daemon.await_log("shutting down");
    postgres.crash();
    daemon.finish().succeeded();
}

#[test]
fn a_state_file_of_version_1_opens_whole_and_stays_private() {
    let project = Project::fed(SMALL);
    project.start().terminate();
    let state = project.path("purgeline-state/test.state");
    for (path, mode) in [(state.parent().unwrap(), 0o700), (&state, 0o600)] {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, mode);
    }
    std::fs::copy(repository("tests/data/version-1.state"), state).unwrap();
    let sketch = project.start().sketch();
    assert!(sketch.has("k:old") && !sketch.has("k:other") && sketch.wide == ["k:*"]);
}

#[test]
fn slow_and_surplus_clients_are_limited_on_both_listeners() {
    let (origin, proxy) = (Web::start(|_| Response::new(200, "x".repeat(40 << 20))), free_port());
    let limits = ["max_connections = 1", "client_timeout = '300ms'"];
    let rest = format!(
        "{SMALL}[proxy]\nlisten = '127.0.0.1:{proxy}'\norigin = '{}'\n{}",
        origin.url(),
        limits.join("\n")
    );
    let project = Project::fed(&rest).server(limits[0]).server(limits[1]);
    let daemon = project.start();
    let post = "POST /v1/hits HTTP/1.1\r\nhost: localhost\r\ncontent-length: 100\r\n\r\n{";
    let huge = format!("GET / HTTP/1.1\r\nx: {}\r\n\r\n", "x".repeat(200_000));
    for port in [daemon.port, proxy] {
        for start in [
            "",
            "GET / HTTP/1.1\r\nhost: l",
            post,
            "GET /unread HTTP/1.1\r\nhost: localhost\r\n\r\n",
            &huge,
        ] {
            let mut hog = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let _ = hog.write_all(start.as_bytes());
            // It is answered only once the first connection has been closed.
            let mut next = TcpStream::connect(("127.0.0.1", port)).unwrap();
            next.write_all(
                b"GET /v1/sketch HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n",
            )
            .unwrap();
            next.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
            assert_has(&std::io::read_to_string(next).unwrap(), &["HTTP/1.1 200"]);
            hog.set_read_timeout(Some(std::time::Duration::from_millis(100))).unwrap();
            let mut got = Vec::new();
            let end = hog.read_to_end(&mut got).map_err(|error| error.kind());
            assert!(
                end != Err(std::io::ErrorKind::WouldBlock) && got.len() < 40 << 20,
                "{start:.30}"
            );
        }
    }
}
