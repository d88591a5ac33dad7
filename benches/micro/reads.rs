//! The counters beside exact counting, and matching a row against more and more query instances.

use std::collections::HashMap;
use std::path::Path;

use purgeline::internals::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use smol_str::SmolStr;

const KEYS: usize = 1_000_000;
const EVENTS: usize = 30_000_000;

pub fn counters() {
    let costs = Costs { miss: 3.0, invalidate: 1.0, update: 2.0, max_stale_miss_ratio: 1.0 };
    println!(
        "\n| Zipf exponent | Keys seen | Decisions that agree | Counters | Exact counting |\n| --- | --- | --- | --- | --- |"
    );
    for exponent in [1.3, 0.99] {
        let shares = (1..=KEYS)
            .scan(0.0, |sum, rank| {
                Some(*sum + (rank as f64).powf(-exponent)).inspect(|next| *sum = *next)
            })
            .collect::<Vec<f64>>();
        let mut random = StdRng::seed_from_u64(1);
        let (mut counters, mut exact) =
            (Counters::new(&Settings::default(), Moment(0)), HashMap::<SmolStr, Counts>::new());
        let (mut decisions, mut agreed) = (0, 0);
        for _ in 0..EVENTS {
            let target = random.random::<f64>() * shares[KEYS - 1];
            let rank = shares.partition_point(|&share| share < target);
            // Every other key is read nine times in ten, and the rest are written as often.
            let is_read = random.random_bool(if rank % 2 == 0 { 0.9 } else { 0.1 });
            let (key, amounts) = (
                smol_str::format_smolstr!("product:{rank}"),
                if is_read { [1.0, 0.0, 0.0] } else { [0.0, 0.0, 1.0] },
            );
            let estimate = counters.add(&key, amounts);
            let truth = exact.entry(key).or_default();
            truth.add(amounts);
            decisions += 1;
            agreed += usize::from(costs.prefers_update(&estimate) == costs.prefers_update(truth));
        }
        // A table's bytes: a control byte and a slot for each of its buckets.
        let exact_bytes = (exact.capacity() * 8 / 7) * (size_of::<(SmolStr, Counts)>() + 1);
        let mebibytes = |bytes: usize| bytes as f64 / f64::from(1 << 20);
        println!(
            "| {exponent} | {} | {:.2}% | {:.1} MiB | {:.1} MiB |",
            exact.len(),
            100.0 * agreed as f64 / f64::from(decisions),
            mebibytes(counters.bytes()),
            mebibytes(exact_bytes)
        );
    }
}

pub fn instances() {
    let text = "queries.q = { sql = 'SELECT name FROM t WHERE category = $1 AND price < $2', params = ['c', 'p'], key = 'q:{c}:{p}', instances = true }";
    let (rules, _) = read_text(text, Path::new("bench"), Rules::read).unwrap();
    let plan = Plan::compile(
        &rules,
        &Catalog { tables: [crate::rules::table("t".into())].into(), ..Catalog::default() },
    );
    println!("\n| Instances | Changes a second, each with 10 matches |\n| --- | --- |");
    for count in [1000, 1_000_000] {
        // In each of 97 categories, the ten highest bounds are 100 to 109, and the rest are below 50.
        let mut instances = Instances::default();
        for n in 0..count {
            let bound = if n / 97 < 10 {
                (100 + n / 97).to_string()
            } else {
                format!("{:.4}", (n / 97) as f64 / 500.0)
            };
            instances.register(
                &smol_str::format_smolstr!("q:{}:{bound}", n % 97),
                vec![(n % 97).to_string(), bound],
                Moment(u64::MAX),
            );
        }
        let rows: Vec<_> = (0..1000).map(|n| crate::rules::row(n, 50 + n % 50)).collect();
        let rate = crate::rate(rows.len(), || {
            let mut stale = Stale::default();
            rows.iter().for_each(|row| {
                plan.tables[0].apply(&Change { old: None, new: Some(row) }, &mut stale)
            });
            assert_eq!(
                stale
                    .probes
                    .into_iter()
                    .map(|probe| instances.matches(probe, Moment(0)).len())
                    .sum::<usize>(),
                rows.len() * 10
            );
        });
        println!("| {count} | {rate:.0} |");
    }
}
