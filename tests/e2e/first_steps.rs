//! `init`, `status`, `tap`, the status page and JSON logs.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;
use crate::{ITEM_RULE, ITEMS, insert, webhook};

fn init(arguments: &[&str], url: &str) -> Outcome {
    Outcome::of(purgeline().arg("init").args(arguments).env("DATABASE_URL", url))
}

#[test]
fn init_prints_a_pipeline_that_runs_as_it_is() {
    let postgres =
        Postgres::with(&std::fs::read_to_string(repository("pipelines/shop/schema.sql")).unwrap());
    postgres.sql(
        r#"CREATE SCHEMA "Odd.s"; CREATE TABLE "Odd.s"."é ""${x}
*" ("A b" int PRIMARY KEY, "order" bigint REFERENCES products);
        CREATE TABLE entry (id int, note text, PRIMARY KEY (id) INCLUDE (note)); CREATE TABLE "Odd_s_é____x___" (id int PRIMARY KEY);
        CREATE TABLE parted (id int PRIMARY KEY) PARTITION BY HASH (id); CREATE TABLE part PARTITION OF parted FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        CREATE TABLE indexed (code text NOT NULL UNIQUE); ALTER TABLE indexed REPLICA IDENTITY USING INDEX indexed_code_key;
        CREATE TABLE keyless (n int); CREATE UNLOGGED TABLE fleeting (id int PRIMARY KEY); CREATE TABLE braces ("{a}" int PRIMARY KEY);
        CREATE TABLE deferred (id int PRIMARY KEY DEFERRABLE); CREATE MATERIALIZED VIEW frozen AS SELECT 1;
        CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child () INHERITS (parent)"#,
    );
    let text = init(&[], &postgres.url()).succeeded().out;
    let left_out = [
        "keyless: it has no primary key",
        "fleeting: it is unlogged",
        "braces",
        "deferred",
        "frozen",
        "parent",
        "child",
    ];
    assert_has(
        &text,
        &left_out.map(|note| format!("# Left out public.{note}")).each_ref().map(String::as_str),
    );
    let project = Project::blank().env("DATABASE_URL", postgres.url());
    project.write(&text);
    project.command(&["check"]).succeeded();
    assert!(!project.command(&["setup", "--apply"]).succeeded().out.contains("REPLICA IDENTITY"));
    postgres.sql("UPDATE stock SET quantity = 0 WHERE product_id = 1; INSERT INTO entry VALUES (1); INSERT INTO part VALUES (2); INSERT INTO indexed VALUES ('c')");
    assert_eq!(project.once(), ["entry_2:1", "indexed:c", "parted:2", "stock:1:north"]);

    project.write(
        &["[queries", "sql =", "params =", "key ="]
            .iter()
            .fold(text, |text, start| text.replace(&format!("# {start}"), start)),
    );
    let project = project.set_up();
    project.once();
    postgres.sql("UPDATE products SET category_id = 2 WHERE id = 1");
    assert_eq!(
        project.once(),
        ["products:1", "products_by_category_id:1", "products_by_category_id:2"]
    );

    assert_has(&init(&["--url", &postgres.url()], "").succeeded().out, &[&postgres.url()]);
    assert!(
        !init(&["--url", &postgres.url_of("postgres:hunter2", "postgres")], "")
            .succeeded()
            .out
            .contains("hunter2")
    );
    postgres.sql("CREATE ROLE reader LOGIN");
    assert_has(
        &init(&[], &postgres.url_of("reader", "postgres")).succeeded().out,
        &["[records.products]", "have their owner run"],
    );
    init(&[], "").failed_with(&["set DATABASE_URL"]);
    init(&[], &postgres.url_of("postgres", "template1")).failed_with(&["no table"]);
}

#[test]
fn status_and_tap_follow_a_daemon_through_a_restart() {
    let (hook, code) = receiver(200);
    let project =
        Project::fed(&format!("{LOG}{}", webhook("hook", &hook))).env("PURGELINE_TOKEN", "hunter2");
    project.command(&["status"]).failed_with(&["no answer", "start the daemon"]);
    let daemon = project.start();
    Outcome::of(purgeline().args(["status", "--url", &daemon.url("")]))
        .failed_with(&["401", "PURGELINE_TOKEN"]);
    project.command(&["tap", "--rule", "kk"]).failed_with(&["did you mean `k`?"]);
    let taps = [&["tap", "--key", "k:a*", "--sink", "hook"][..], &["tap", "--json"]]
        .map(|arguments| project.spawn(arguments));
    taps.iter().for_each(|tap| tap.await_log("watching"));
    daemon.write(&["b", "a\x1b[2J"]);
    wait_until("the delivery", || taps[0].output().contains("delivered k:a\\u{1b}[2J  to hook"));
    let seen = taps[0].output();
    assert!(
        seen.contains("rule k: a write to t") && !seen.contains("k:b") && !seen.contains("to log"),
        "{seen}"
    );
    assert_has(
        &project.command(&["status"]).succeeded().out,
        &["test: ready, leader", "source: 2 changes", "rule k: 4 keys", "sink hook: "],
    );

    drop(daemon);
    code.set(403);
    let daemon = project.start();
    daemon.write(&["c"]);
    wait_until("the failure", || {
        events_in(&taps[1].output())
            .iter()
            .any(|event| event["key"] == "k:c" && event["event"] == "failed")
    });
    let unready = project.command(&["status", "--json"]).failed_with(&["not ready"]).out;
    assert_has(&serde_json::from_str::<Value>(&unready).unwrap()["problems"].to_string(), &["403"]);
}

#[test]
fn the_status_page_shows_the_pipeline_and_what_became_of_a_key() {
    const HOSTILE: &str = "<img src=x onerror=document.title='owned'>";
    let (postgres, redis, (hook, code)) = (Postgres::with(ITEMS), Redis::start(), receiver(200));
    let rest = format!(
        "{ITEM_RULE}[records.named]\ntable = 'items'\nkey = 'name:{{value}}'\n[sketch]\nmax_bits = 8192\n[sinks.cache]\ntype = 'redis'\nurl = '{}'\n{}budget = {{ calls = 100, per = '1h' }}",
        redis.url(),
        webhook("search", &hook)
    );
    let project = Project::new(&postgres.url(), &rest).server("token = 'hunter2'").set_up();
    let daemon = project.start();
    let mut browser = Browser::open(&daemon.url("/"));
    let submit = |browser: &mut Browser, form: &str, text: &str| {
        browser.run(&format!("document.querySelector('#{form} input').value = {}; document.querySelector('#{form} button').click()", json!(text)));
    };
    let look_up = |browser: &mut Browser, key: &str, parts: &[&str]| {
        wait_until(&parts.join(", "), || {
            submit(browser, "search", key);
            let text = browser.run("return document.querySelector('#history').innerText");
            parts.iter().all(|part| text.as_str().unwrap().contains(part))
        });
    };
    browser.await_text("needs its token");
    submit(&mut browser, "login", "hunter2");
    browser.await_text("ready, leader");
    postgres.sql(&insert(1, 300));
    for round in 0..12 {
        let counts = json!({ "counts": { format!("item:{}", round * 7 + 1): 4000 / (round + 1) } });
        http().post(daemon.url("/v1/hits")).bearer_auth("hunter2").json(&counts).send().unwrap();
    }
    look_up(
        &mut browser,
        "item:42",
        &[
            "item:42 was invalidated",
            "a write to items",
            "cache\tdelivered",
            "search\tdelivered",
            "The sketch flags it",
        ],
    );
    browser.await_text("item:8");
    browser.photograph("status");

    code.set(503);
    postgres.client().execute("INSERT INTO items VALUES (0, $1)", &[&HOSTILE]).unwrap();
    let key = format!("name:{HOSTILE}");
    http()
        .post(daemon.url("/v1/hits"))
        .bearer_auth("hunter2")
        .json(&json!({ "counts": { &key: 99_999 } }))
        .send()
        .unwrap();
    look_up(&mut browser, &key, &[&key, "search\tqueued"]);
    browser.await_text("sink search: ");
    wait_until("the hot key", || {
        browser
            .run("return document.querySelector('#hot').innerText")
            .as_str()
            .unwrap()
            .contains(&key)
    });
    browser.photograph("status-failing");
    look_up(&mut browser, "item:9999", &["No write of item:9999 is remembered"]);
    look_up(&mut browser, "itme:1", &["no rule gives"]);
    postgres.sql("TRUNCATE items");
    look_up(&mut browser, "item:9999", &["through item:*", "widened: truncate"]);
    let facts = "const pixels = document.querySelector('canvas').getContext('2d').getImageData(0, 0, 64, 16).data;
        return [document.title, document.images.length, pixels.some(Boolean), performance.getEntriesByType('resource').every(({ name }) => name.startsWith(origin))]";
    assert_eq!(browser.run(facts), json!(["Purgeline", 0, true, true]));
    drop(daemon);
    browser.await_text("no status");
}

#[test]
fn logs_and_errors_can_be_json_and_shells_get_completions() {
    let project = Project::fed("").env("PURGELINE_LOG_FORMAT", "json");
    let lines = events_in(&project.start().terminate().err);
    assert!(lines.iter().any(|line| line["level"] == "INFO"
        && line["message"].as_str().unwrap().starts_with("listening")));
    project.write("nmae = 'x'");
    let lines = events_in(&project.command(&["check"]).err);
    assert!(lines.iter().any(|line| line["line"] == 1 && line["fix"] == "did you mean `name`?"));

    let script = run(purgeline().args(["completions", "bash"]));
    let complete = "COMP_WORDS=(purgeline sim) COMP_CWORD=1; _purgeline purgeline sim purgeline; echo ${COMPREPLY[@]}";
    assert_eq!(
        run(Command::new("bash").args(["-c", &format!("{script}\n{complete}")])),
        "simulate\n"
    );
}
