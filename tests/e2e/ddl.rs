//! Tables that change shape, while the daemon runs or while it does not.

use crate::support::*;
use crate::{ITEM_RULE, ITEMS};

const VALUE_RULE: &str = "[records.value]\ntable = 'items'\nkey = 'value:{value}'\n";
const PARTITIONED: &str =
    "CREATE TABLE items (id int PRIMARY KEY, value text) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF items FOR VALUES FROM (0) TO (10);
    CREATE TABLE high (value text, id int NOT NULL) PARTITION BY RANGE (id);
    CREATE TABLE high_a PARTITION OF high FOR VALUES FROM (10) TO (20);
    ALTER TABLE items ATTACH PARTITION high FOR VALUES FROM (10) TO (100);";

#[test]
fn partitions_count_as_their_root() {
    let postgres =
        Postgres::with(&format!("{PARTITIONED} ALTER TABLE items REPLICA IDENTITY FULL"));
    let project = Project::new(&postgres.url(), &format!("{ITEM_RULE}{VALUE_RULE}{LOG}"));
    project.command(&["check"]).failed_with(&[
        "ALTER TABLE public.low REPLICA IDENTITY FULL",
        "ALTER TABLE public.high_a REPLICA IDENTITY FULL",
    ]);
    let project = project.set_up();
    let daemon = project.start();
    let keys = |sql| daemon.keys_of(|| postgres.sql(sql));
    assert_eq!(
        keys("INSERT INTO items VALUES (1, 'a'), (11, 'b')"),
        ["item:1", "item:11", "value:a", "value:b"]
    );
    assert_eq!(
        keys("UPDATE items SET id = 12, value = 'c' WHERE id = 1"),
        ["item:1", "item:12", "value:a", "value:c"]
    );
    let wide = ["item:*", "value:*"];
    assert_eq!(keys("TRUNCATE high_a"), wide);
    assert_eq!(keys("ALTER TABLE items DETACH PARTITION low"), wide);
    assert_eq!(keys("INSERT INTO low VALUES (2, 'd')"), [""; 0]);
    assert_eq!(keys("ALTER TABLE items ATTACH PARTITION low FOR VALUES FROM (0) TO (10)"), wide);
    assert_eq!(keys("DELETE FROM items"), ["item:2", "value:d"]);

    // A new partition does not inherit the identity.
    keys(
        "CREATE TABLE new PARTITION OF items FOR VALUES FROM (100) TO (200); INSERT INTO items VALUES (100, 'e')",
    );
    daemon.await_unready("ALTER TABLE public.new REPLICA IDENTITY FULL");
    assert_eq!(keys("DELETE FROM items"), ["item:100", "value:*"]);
}

#[test]
fn a_partition_that_came_and_went_unseen_widens() {
    let postgres = Postgres::with(PARTITIONED);
    let project = Project::ready(&postgres, ITEM_RULE);
    postgres.sql("CREATE TABLE brief PARTITION OF items FOR VALUES FROM (100) TO (200); INSERT INTO items VALUES (100)");
    postgres.sql("DROP TABLE brief");
    assert_eq!(project.once(), ["item:*"]);
}

#[test]
fn children_by_inheritance_count_and_stay_writable() {
    let postgres =
        Postgres::with(&format!("{ITEMS}; CREATE TABLE child (extra int) INHERITS (items)"));
    let project = Project::ready(&postgres, ITEM_RULE);
    postgres.sql("INSERT INTO child VALUES (1); UPDATE items SET id = 2");
    assert_eq!(project.once(), ["item:1", "item:2"]);
}

#[test]
fn columns_are_mapped_by_name_and_a_broken_rule_widens() {
    let postgres = Postgres::with("CREATE TABLE items (first int, id int PRIMARY KEY, value text)");
    let project = Project::ready(&postgres, &format!("{ITEM_RULE}{VALUE_RULE}"));
    let daemon = project.start();
    let keys = |sql| daemon.keys_of(|| postgres.sql(sql));
    assert_eq!(keys("ALTER TABLE items DROP first, ADD last int DEFAULT 7"), ["item:*", "value:*"]);
    assert_eq!(keys("INSERT INTO items VALUES (1, 'a')"), ["item:1", "value:a"]);
    assert_eq!(keys("ALTER TABLE items RENAME value TO valeu"), ["item:*", "value:*"]);
    assert_has(&daemon.await_unready("has no column `value`"), &["did you mean `valeu`?"]);
    assert_eq!(keys("UPDATE items SET last = 8"), ["item:1", "value:*"]);
    keys("ALTER TABLE items RENAME valeu TO value");
    daemon.await_ready();
    assert_eq!(keys("DELETE FROM items"), ["item:1", "value:a"]);
}

#[test]
fn ddl_that_rewrites_values_widens_and_maintenance_does_not() {
    let postgres = Postgres::with(
        "CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE items (id int PRIMARY KEY, n int, m mood); INSERT INTO items VALUES (1, 1, 'ok')",
    );
    let project = Project::ready(&postgres, ITEM_RULE);
    for (sql, keys) in [
        ("VACUUM FULL items", &[][..]),
        ("CREATE INDEX ON items (n); ANALYZE items; ALTER TABLE items ALTER n SET NOT NULL", &[]),
        ("ALTER TABLE items ALTER n TYPE int USING n * 2", &["item:*"]),
        ("ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'", &["item:*"]),
        (
            "ALTER PUBLICATION purgeline_test DROP TABLE items; UPDATE items SET n = 5; ALTER PUBLICATION purgeline_test ADD TABLE items",
            &["item:*"],
        ),
    ] {
        postgres.sql(sql);
        assert_eq!(project.once(), keys, "{sql}");
    }
}

#[test]
fn a_recreated_table_stays_flagged_until_it_is_published_again() {
    let postgres = Postgres::with(ITEMS);
    let project = Project::ready(
        &postgres,
        &format!("[freshness]\nmax_ttl = '1s'\nrefill_window = '0s'\n{ITEM_RULE}"),
    );
    let daemon = project.start();
    assert_eq!(daemon.keys_of(|| postgres.sql("DROP TABLE items")), ["item:*"]);
    daemon.await_unready("there is no table");
    assert_eq!(daemon.keys_of(|| postgres.sql(ITEMS)), ["item:*"]);
    daemon.await_unready("run `purgeline setup --apply`");
    let uptime = daemon.status()["uptime_s"].as_u64().unwrap();
    wait_until("max_ttl to pass", || daemon.status()["uptime_s"].as_u64().unwrap() > uptime + 3);
    assert_eq!(daemon.sketch().wide, ["item:*"]);
    assert_eq!(
        daemon.keys_of(|| project.command(&["setup", "--apply"]).succeeded().out),
        ["item:*"]
    );
    daemon.await_ready();
    assert_eq!(daemon.keys_of(|| postgres.sql("INSERT INTO items VALUES (1)")), ["item:1"]);
}
