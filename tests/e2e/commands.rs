//! `check`, `setup` and `teardown`, and what they say when something is wrong.

use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert};

#[test]
fn every_problem_in_a_file_is_reported_with_its_line() {
    let project = Project::blank();
    project.write(
        "name = 'shop'
         [source]
         type = 'postgres'
         url = 'postgres://ada:hunter2@db/shop?sslmode=requier'
         [freshness]
         max_tll = '1h'
         bound = 10
         [records.product]
         key = 'product:{id'
         [sinks.edge]
         type = 'varnsh'
         url = 'http://127.0.0.1:1'
         [sinks.cache]
         type = 'redis'
         url = '${NOT_SET}'
         rules = ['prodcut']",
    );
    let outcome = project.command(&["check", "--offline"]).failed_with(&[
        "p.toml:4: error: source.url: sslmode=requier is not valid\n  fix: did you mean `require`?",
        "p.toml:6: error: freshness.max_tll: unknown key\n  fix: did you mean `max_ttl`?",
        "p.toml:7: error: freshness.bound",
        "p.toml:8: error: records.product.table: this setting is missing",
        "p.toml:9: error: records.product.key",
        "p.toml:11: error: sinks.edge.type: `varnsh` is not supported\n  fix: did you mean `varnish`?",
        "p.toml:15: error: sinks.cache.url: the environment variable NOT_SET is not set",
        "p.toml:16: error: sinks.cache.rules: there is no rule `prodcut`\n  fix: did you mean `product`?",
    ]);
    assert!(
        outcome.err.matches("error:").count() == 8 && !outcome.err.contains("hunter2"),
        "{}",
        outcome.err
    );

    project.write("name = 'shop'\n[source]\nurl = \"postgres://ada:hunter2@db");
    assert!(
        !project
            .command(&["run"])
            .failed_with(&["p.toml:3: error: this is not valid TOML"])
            .err
            .contains("hunter2")
    );
}

#[test]
fn ordinary_ways_of_saving_a_file_read_the_same() {
    let project =
        Project::new("postgres://127.0.0.1/d", "[records.a]\ntable = 'a'\nkey = 'é:{id}'\n");
    let text = format!(
        "\u{feff}{}",
        std::fs::read_to_string(project.path("p.toml")).unwrap().replace('\n', "\r\n")
    );
    for bytes in [
        text.clone().into_bytes(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ] {
        std::fs::write(project.path("p.toml"), bytes).unwrap();
        project.command(&["check", "--offline"]).succeeded();
    }
    std::fs::write(project.path("p.toml"), b"name = 'a'\n# caf\xe9").unwrap();
    project.command(&["check", "--offline"]).failed_with(&["line 2 is not UTF-8"]);
}

#[test]
fn check_reports_file_catalog_and_sinks_at_once_and_changes_nothing() {
    let postgres = Postgres::with(&format!(
        "{ITEMS}; CREATE UNLOGGED TABLE fast (id int PRIMARY KEY); CREATE VIEW seen AS TABLE items"
    ));
    let project = Project::new(&postgres.url(), &format!(
        "slto = 'a'\n[records.a]\ntable = 'itmes'\nkey = 'a:{{id}}'\n[records.b]\ntable = 'items'\nkey = 'b:{{valeu}}'
         [records.c]\ntable = 'items'\nkey = 'c:{{value}}'\n[records.d]\ntable = 'fast'\nkey = 'd:{{id}}'\n[records.e]\ntable = 'seen'\nkey = 'e:{{id}}'
         [sinks.cache]\ntype = 'redis'\nurl = 'redis://:hunter2@127.0.0.1:{}'",
        free_port()
    ));
    let outcome = project.command(&["check"]).failed_with(&[
        "p.toml:6: error: source.slto",
        "p.toml:7: error: rule `a`: there is no table",
        "p.toml:10: error: rule `b`: public.items has no column `valeu`\n  fix: did you mean `value`?",
        "p.toml:13: error: rule `c`: it needs the old value of `value`",
        "p.toml:16: error: rule `d`: public.fast is unlogged",
        "p.toml:19: error: rule `e`: public.seen is a view",
        "p.toml:22: error: sink `cache`: Redis at 127.0.0.1",
    ]);
    assert!(!outcome.err.contains("hunter2") && !project.path("purgeline-state").exists());
    assert_eq!(postgres.sql("SELECT (SELECT count(*) FROM pg_replication_slots) + (SELECT count(*) FROM pg_publication)"), "0");
}

#[test]
fn setup_prints_sql_that_works_and_breaks_no_write() {
    let postgres = Postgres::with(&format!(
        "{ITEMS}; CREATE TABLE keyless (n int); CREATE TABLE deferred (n int PRIMARY KEY DEFERRABLE); CREATE TABLE unwatched (n int);
         INSERT INTO keyless VALUES (1); INSERT INTO deferred VALUES (1); INSERT INTO unwatched VALUES (1)"
    ));
    let rules = "[records.k]\ntable = 'keyless'\nkey = 'k:{n}'\nmissing_old = 'wide'\n[records.d]\ntable = 'deferred'\nkey = 'd:{n}'\n";
    let project = Project::new(&postgres.url(), &format!("{ITEM_RULE}{rules}{LOG}"));
    let printed = project.command(&["setup"]).succeeded().out;
    project.command(&["run", "--once"]).failed_with(&["setup --apply"]);
    assert_eq!(postgres.sql("SELECT count(*) FROM pg_class WHERE relreplident = 'f'"), "0");
    postgres.sql(&printed);
    assert_eq!(project.once(), [""; 0]);
    postgres.sql("UPDATE keyless SET n = 2; UPDATE deferred SET n = 2; UPDATE unwatched SET n = 2");
    let project = project.set_up().set_up();
    assert_eq!(project.once(), ["d:1", "d:2", "k:1", "k:2"]);

    project.rewrite(&postgres.url(), ITEM_RULE);
    project.command(&["setup", "--apply"]).succeeded();
    assert_eq!(
        postgres.sql("SELECT string_agg(tablename, ',') FROM pg_publication_tables"),
        "items"
    );
}

#[test]
fn setup_neither_queues_behind_a_lock_nor_breaks_another_publication() {
    let postgres = Postgres::with(&format!("{ITEMS}; {}", insert(1, 1)));
    let project = Project::new(&postgres.url(), "[records.v]\ntable = 'items'\nkey = 'v:{value}'");
    let mut reader = postgres.client();
    value(&mut reader, "BEGIN; SELECT count(*) FROM items");
    project.command(&["setup", "--apply"]).failed_with(&["lock timeout", "try again later"]);
    value(&mut reader, "COMMIT; CREATE PUBLICATION theirs FOR TABLE items (id)");
    project
        .command(&["setup", "--apply"])
        .failed_with(&["publication \"theirs\" leaves some of its columns out"]);
    postgres.sql("UPDATE items SET value = 'still works'");
}

#[test]
fn someone_elses_publication_is_checked_and_left_alone() {
    let postgres = Postgres::with(&format!(
        "{ITEMS}; CREATE PUBLICATION filtered FOR TABLE items WHERE (id > 5); CREATE PUBLICATION \"All's\" FOR ALL TABLES"
    ));
    Project::new(&postgres.url(), &format!("publication = 'filtered'\n{ITEM_RULE}"))
        .command(&["setup", "--apply"])
        .failed_with(&["row filter"]);
    let project = Project::ready(&postgres, &format!("publication = \"All's\"\n{ITEM_RULE}"));
    postgres.sql(&format!("CREATE TABLE other AS SELECT 1; {}", insert(1, 1)));
    let daemon = project.start();
    daemon.await_key("item:1");
    project.command(&["teardown"]).failed_with(&["another purgeline process"]);
    assert_eq!(keys_in(&daemon.terminate().out).len(), 1);
    project.command(&["teardown"]).succeeded();
    project.command(&["teardown"]).succeeded();
    assert_eq!(postgres.sql("SELECT (SELECT count(*) FROM pg_replication_slots) || '/' || (SELECT count(*) FROM pg_publication)"), "0/2");
}
