//! A database that is no longer the one that the daemon left, and standbys.

use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert};

/// The daemon has answered a gap, and carries on by itself.
#[track_caller]
fn assert_widens(daemon: &Daemon, postgres: &Postgres, reason: &str) {
    daemon.await_key("item:*");
    daemon.await_ready();
    let sketch = daemon.await_covered();
    assert_eq!((sketch.is_full(), sketch.wide), (true, vec!["item:*".into()]));
    assert_has(&daemon.process.log(), &[reason]);
    postgres.sql(&insert(777, 777));
    daemon.await_key("item:777");
}

fn hosts(servers: [&Postgres; 2]) -> String {
    format!(
        "postgres://postgres@127.0.0.1:{},127.0.0.1:{}/postgres",
        servers[0].port, servers[1].port
    )
}

#[test]
fn an_invalidated_slot_is_a_gap() {
    let postgres = Postgres::with(&format!("{ITEMS}; CREATE TABLE other (n int)"));
    let project = Project::ready(&postgres, ITEM_RULE);
    postgres.set("max_slot_wal_keep_size", "1MB");
    wait_until("the slot to be lost", || {
        postgres.sql("INSERT INTO other VALUES (1); SELECT pg_switch_wal(); CHECKPOINT");
        postgres.sql("SELECT wal_status FROM pg_replication_slots") == "lost"
    });
    postgres.set("max_slot_wal_keep_size", "-1");
    assert_widens(&project.start(), &postgres, "dropped or invalidated");
}

#[test]
fn another_database_with_the_same_slot_is_a_gap() {
    let [first, second] = [(); 2].map(|()| Postgres::create(&installed_postgres()));
    second.initialise();
    let [first, second] = [first, second].map(Postgres::started);
    let [project, _] = [&first, &second].map(|postgres| {
        postgres.sql(ITEMS);
        Project::ready(postgres, ITEM_RULE)
    });
    project.rewrite(&second.url(), &format!("{ITEM_RULE}{LOG}"));
    assert_widens(&project.start(), &second, "another database");
}

#[test]
fn a_restored_copy_is_a_gap_even_once_its_log_is_longer() {
    let mut postgres = Postgres::with(ITEMS);
    let project = Project::ready(&postgres, ITEM_RULE);
    let backup = postgres.copy();
    postgres.sql(&insert(1, 1));
    assert_eq!(project.once(), ["item:1"]);
    let restored = backup.started();
    restored.sql(&insert(1000, 3000));
    project.rewrite(&restored.url(), &format!("{ITEM_RULE}{LOG}"));
    assert_widens(&project.start(), &restored, "not the one that was read before");
}

#[test]
fn a_database_crash_is_no_gap_and_repeats_nothing() {
    let mut postgres = Postgres::with(ITEMS);
    let project = Project::ready(&postgres, ITEM_RULE);
    postgres.sql(&insert(1, 1));
    project.once();
    postgres.crash();
    postgres.resume();
    postgres.sql(&insert(2, 2));
    assert_eq!(project.once(), ["item:2"]);
}

#[test]
fn a_url_with_two_hosts_follows_a_promotion_which_is_a_gap() {
    let mut primary = Postgres::with(ITEMS);
    let standby = primary.standby().started();
    let project = Project::new(&hosts([&standby, &primary]), &format!("{ITEM_RULE}{LOG}")).set_up();
    let daemon = project.start();
    assert_eq!(daemon.keys_of(|| primary.sql(&insert(1, 1))), ["item:1"]);
    standby.await_true("SELECT count(*) = 1 FROM items");
    primary.crash();
    daemon.await_unready("Postgres at");
    standby.sql("SELECT pg_promote()");
    assert_widens(&daemon, &standby, "writes may have been missed");
    Project::new(&primary.started().standby().started().url(), ITEM_RULE)
        .command(&["check"])
        .failed_with(&["PostgreSQL 16"]);
}

#[test]
fn a_failover_slot_carries_on_unless_commits_were_lost() {
    for (version, loses_a_commit) in [(17, false), (17, true), (18, false), (18, true)] {
        let mut primary = Postgres::version(version);
        primary.sql(ITEMS);
        let standby = primary.cold_standby();
        let project = Project::new(
            &hosts([&primary, &standby]),
            &format!("failover = true\n{ITEM_RULE}{LOG}"),
        )
        .set_up();
        primary.sql(&insert(1, 1));
        assert_eq!(project.once(), ["item:1"]);
        wait_until("the slot's copy", || {
            primary.sql("SELECT pg_log_standby_snapshot()");
            project.once();
            let _ = standby.client().batch_execute("SELECT pg_sync_replication_slots()");
            standby.sql("SELECT synced AND NOT temporary FROM pg_replication_slots") == "t"
        });
        primary.sql(&insert(2, 2));
        standby.await_true("SELECT count(*) = 2 FROM items");
        standby.sql("SELECT pg_promote()");
        if loses_a_commit {
            primary.sql(&insert(3, 3));
            project.once();
        }
        primary.crash();
        standby.sql(&insert(4, 4));
        let keys = project.once();
        assert!(
            if loses_a_commit { keys[0] == "item:*" } else { keys == ["item:2", "item:4"] },
            "{keys:?}"
        );
    }
}

#[test]
fn a_standby_can_do_the_decoding() {
    [16, 18].into_iter().for_each(decode_from_a_standby);
}

fn decode_from_a_standby(version: u32) {
    let mut primary = Postgres::version(version);
    primary.sql(ITEMS);
    let standby = primary.cold_standby();
    let project =
        Project::ready(&primary, &format!("decode_from = '{}'\n{ITEM_RULE}", standby.url()));
    let daemon = project.start();
    assert_eq!(daemon.keys_of(|| primary.sql(&insert(1, 1))), ["item:1"]);
    assert_eq!(
        primary.sql("SELECT count(*) FROM pg_replication_slots WHERE slot_type = 'logical'"),
        "0"
    );
    standby.sql("SELECT pg_wal_replay_pause()");
    standby.await_true("SELECT pg_get_wal_replay_pause_state() = 'paused'");
    primary.sql(&insert(2, 2));
    wait_until("the standby's lag to show", || daemon.sketch().age_ms > 2000);
    standby.sql("SELECT pg_wal_replay_resume()");
    daemon.await_key("item:2");
    daemon.terminate();

    project.rewrite(&standby.url(), &format!("{ITEM_RULE}{LOG}"));
    assert_has(&project.command(&["check"]).succeeded().err, &["source.decode_from"]);
    let daemon = project.start();
    primary.sql(&insert(3, 3));
    daemon.await_key("item:3");
    assert!(!daemon.keys().contains("item:*"));
    standby.sql("SELECT pg_promote()");
    assert_widens(&daemon, &standby, "promoted or restored");
    daemon.terminate();
    project.command(&["teardown"]).succeeded();
    assert_eq!(standby.sql("SELECT count(*) FROM pg_replication_slots"), "0");
}
