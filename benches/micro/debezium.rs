//! Decoding a captured Debezium event, and matching it against a record rule and a query rule.

use std::path::Path;

use purgeline::internals::*;

const PIPELINE: &str = "
    source.exact_nulls = true
    source.tables.users_full = { full_old_rows = true, columns = { email = 'text' } }
    records.user = { table = 'users_full', key = 'user:{id}' }
    queries.org = { sql = 'SELECT email FROM users_full WHERE org_id = $1 AND active', params = ['org'], key = 'org:{org}' }";

pub fn run() {
    let ((rules, declared), _) = read_text(PIPELINE, Path::new("bench"), |file| {
        (Rules::read(file), Declarations::read(&file.section("source")))
    })
    .unwrap();
    println!("\n| Format | Bytes in an event | Events a second |\n| --- | --- | --- |");
    for (format, lines) in [
        ("JSON without schemas", include_str!("../../tests/data/debezium/envelope-plain.jsonl")),
        ("JSON with schemas", include_str!("../../tests/data/debezium/envelope-schemas.jsonl")),
    ] {
        let events =
            lines.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        let update = events
            .filter(|event| event["topic"] == "shop.public.users_full")
            .find(|event| event["value"].to_string().contains(r#""op":"u""#))
            .unwrap();
        let (key, value) = (update["key"].to_string(), update["value"].to_string());
        let record = Record {
            topic: "shop.public.users_full",
            partition: 0,
            key: Some(key.as_bytes()),
            value: Some(value.as_bytes()),
        };
        let mut decoder = Decoder::new(&rules, &declared.catalog(&rules), &declared);
        let rate = crate::rate(1000, || {
            (0..1000).for_each(|_| decoder.handle(std::hint::black_box(&record)).unwrap());
            assert_eq!(decoder.take().keys.len(), 3000);
        });
        println!("| {format} | {} | {rate:.0} |", value.len());
    }
}
