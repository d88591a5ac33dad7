//! The two ways in which a purge can come too early. Each test also shows the race being lost
//! without its protection.

use std::sync::Mutex;

use crate::support::*;
use crate::{ITEM_RULE, ITEMS};

/// Reads the row at once, and answers when `stalled` is false.
fn origin(postgres: &Postgres, stalled: &Knob<bool>, reading: &Knob<bool>) -> Web {
    let (client, stalled, reading) =
        (Mutex::new(postgres.client()), stalled.clone(), reading.clone());
    Web::start(move |_| {
        let body = value(&mut client.lock().unwrap(), "SELECT value FROM items");
        reading.set(true);
        wait_until("the test to let the origin answer", || !stalled.get());
        Response::new(200, body)
            .header("cache-control", "max-age=3600")
            .header("xkey", "item:1 item:*")
    })
}

fn prompt_origin(postgres: &Postgres) -> Web {
    origin(postgres, &Knob::default(), &Knob::default())
}

fn database() -> Postgres {
    Postgres::with(&format!("{ITEMS}; INSERT INTO items VALUES (1, 'old')"))
}

fn pipeline(postgres: &Postgres, source: &str, varnish: &Varnish, window: &str) -> Project {
    Project::ready(
        postgres,
        &format!(
            "{source}\n{ITEM_RULE}[sinks.edge]\ntype = 'varnish'\nurl = '{}'\nrefill_window = '{window}'",
            varnish.url()
        ),
    )
}

#[test]
fn a_purge_waits_until_the_commit_is_visible() {
    let postgres = database();
    let origin = prompt_origin(&postgres);
    let (gated, plain) = (Varnish::start(origin.port), Varnish::start(origin.port));
    let project = pipeline(&postgres, "", &gated, "0s").server("max_lag = '1s'");
    postgres.sql("SELECT pg_create_logical_replication_slot('plain', 'pgoutput')");
    let daemon = project.start();
    assert_eq!([gated.get("/"), plain.get("/")], ["old", "old"]);

    postgres.set("synchronous_standby_names", "absent");
    // The checkpointer tells the other processes of the setting, and this waits for it.
    postgres.sql("CHECKPOINT");
    let mut writer = postgres.client();
    let commit = std::thread::spawn(move || value(&mut writer, "UPDATE items SET value = 'new'"));
    // The gate has no switch. Its absence is a plain consumer, which purges as soon as it decodes.
    postgres.await_true("SELECT count(*) > 0 FROM pg_logical_slot_peek_binary_changes('plain', NULL, NULL, 'proto_version', '1', 'publication_names', 'purgeline_test') WHERE get_byte(data, 0) = ascii('U')");
    http()
        .request(reqwest::Method::from_bytes(b"PURGE").unwrap(), plain.url())
        .header("xkey", "item:1")
        .send()
        .unwrap();
    daemon.await_unready("cannot see yet");
    assert_eq!([gated.get("/"), plain.get("/"), daemon.output()], ["old", "old", ""]);

    postgres.set("synchronous_standby_names", "");
    commit.join().unwrap();
    daemon.settle();
    assert_eq!([gated.get("/"), plain.get("/")], ["new", "old"]);
}

#[test]
fn a_purge_waits_for_a_delayed_replica() {
    let primary = database();
    let standby = primary.standby();
    standby.configure("recovery_min_apply_delay = '1h'");
    let standby = standby.started();
    let origin = prompt_origin(&standby);
    let (gated, plain) = (Varnish::start(origin.port), Varnish::start(origin.port));
    let listed = pipeline(&primary, &format!("replicas = ['{}']", standby.url()), &gated, "0s")
        .server("max_lag = '1s'");
    let unlisted = pipeline(&primary, "slot = 'unlisted'", &plain, "0s");
    let (waiting, hasty) = (listed.start(), unlisted.start());
    assert_eq!([gated.get("/"), plain.get("/")], ["old", "old"]);

    primary.sql("UPDATE items SET value = 'new'");
    hasty.settle();
    waiting.await_unready("waiting for replica");
    assert_eq!([gated.get("/"), plain.get("/"), waiting.output()], ["old", "old", ""]);

    standby.set("recovery_min_apply_delay", "0");
    waiting.settle();
    assert_eq!([gated.get("/"), plain.get("/")], ["new", "old"]);
}

#[test]
fn the_second_purge_removes_a_fill_that_was_in_flight() {
    for (window, finally) in [("3s", "new"), ("0s", "old")] {
        let postgres = database();
        let (stalled, reading) = (Knob::new(true), Knob::new(false));
        let origin = origin(&postgres, &stalled, &reading);
        let varnish = Varnish::start(origin.port);
        let project = pipeline(&postgres, "", &varnish, window);
        let daemon = project.start();
        std::thread::scope(|scope| {
            let fill = scope.spawn(|| varnish.get("/"));
            wait_until("the origin to read the old row", || reading.get());
            postgres.sql("UPDATE items SET value = 'new'");
            wait_until("the first purge", || daemon.status()["sinks"]["edge"]["delivered"] == 1);
            stalled.set(false);
            assert_eq!(fill.join().unwrap(), "old");
        });
        daemon.settle();
        assert_eq!(varnish.get("/"), finally, "with refill_window = {window}");
    }
}
