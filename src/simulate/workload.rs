//! Who does what, to which record, and when.

use std::io::{self, Write};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_distr::{Exp1, Zipf};

use super::latency::Random;
use super::{START, Scenario};
use crate::config::Section;
use crate::model::problem::Problem;
use crate::model::time::Moment;

/// Poisson arrivals on records of its own.
#[derive(Clone, Debug)]
pub struct Workload {
    pub records: u32,
    /// The number of records in the workloads before it.
    first: u32,
    zipf: Option<Zipf<f64>>,
    rate: f64,
    writes: f64,
    /// Whether the writer reads the record before, and again as soon as the write is acknowledged.
    pub reads_back: bool,
}

impl Workload {
    /// Reads `[workload]`, or each `[[workload]]`.
    pub fn read_all(file: &Section) -> Vec<Workload> {
        let is_single = file.require("workload", r#"{ mix = "B" }"#).is_table("workload");
        let sections =
            if is_single { vec![file.section("workload")] } else { file.array("workload") };
        if sections.len() > 16 || (sections.is_empty() && file.has("workload")) {
            file.report(
                "workload",
                Problem::error("a scenario has 1 to 16 workloads", "add or merge some"),
            );
        }
        let mut first = 0;
        let read = |section: &Section| {
            let workload = Workload::read(section, first);
            first += workload.records;
            workload
        };
        sections.iter().take(16).map(read).collect()
    }

    fn read(section: &Section, first: u32) -> Workload {
        let records = section.count("records", 1..=10_000_000).unwrap_or(1000) as u32;
        let mix = section.choice("mix", &[("A", 0.5), ("B", 0.05), ("C", 0.0)]);
        let writes = section.number("writes", 0.0..=1.0);
        if section.has("mix") == section.has("writes") {
            let remedy = r#"give either mix = "A" or "B", or a share such as writes = 0.2"#;
            section.report("mix", Problem::error("the share of writes is not clear", remedy));
        }
        let is_zipf =
            section.choice("distribution", &[("zipf", true), ("uniform", false)]).unwrap_or(true);
        let skew = is_zipf.then(|| section.number("skew", 0.0..=10.0).unwrap_or(0.99));
        Workload {
            records,
            first,
            zipf: skew.and_then(|skew| Zipf::new(records.into(), skew).ok()),
            rate: section.number("rate", 0.001..=1e9).unwrap_or(200.0),
            writes: writes.or(mix).unwrap_or(0.0),
            reads_back: section.flag("read_back").unwrap_or(false),
        }
    }

    pub fn record(&self, random: &mut Random) -> u32 {
        self.first
            + match self.zipf {
                Some(zipf) => (random.sample(zipf) as u32).clamp(1, self.records) - 1,
                None => random.random_range(0..self.records),
            }
    }
}

pub struct Operation<'a> {
    pub time: Moment,
    pub client: u32,
    pub record: u32,
    pub is_write: bool,
    pub workload: &'a Workload,
}

/// They depend on the seed, the workloads and the number of clients alone, so policies meet the same ones.
pub fn operations(scenario: &Scenario) -> impl Iterator<Item = Operation<'_>> {
    let mut random = Random::seed_from_u64(scenario.seed);
    let (rate, mut seconds) = (scenario.workloads.iter().map(|each| each.rate).sum::<f64>(), 0.0);
    (0..scenario.operations).map_while(move |_| {
        seconds += random.sample::<f64, _>(Exp1) / rate;
        let mut pick = random.random::<f64>() * rate;
        let is_picked = |each: &&Workload| {
            pick -= each.rate;
            pick < 0.0
        };
        let workload = scenario.workloads.iter().find(is_picked).or(scenario.workloads.last())?;
        Some(Operation {
            time: START + Duration::from_micros((seconds * 1e6) as u64),
            client: random.random_range(0..scenario.clients.count),
            record: workload.record(&mut random),
            is_write: random.random::<f64>() < workload.writes,
            workload,
        })
    })
}

/// Writes the operations in Twitter's cache-trace format.
pub fn write_trace(scenario: &Scenario, out: impl Write) -> io::Result<()> {
    let mut out = io::BufWriter::new(out);
    for Operation { time, client, record, is_write, .. } in operations(scenario) {
        let (time, verb) = (time.since(START), if is_write { "set" } else { "get" });
        writeln!(
            out,
            "{}.{:06},k:{record},30,300,{client},{verb},0",
            time.as_secs(),
            time.subsec_micros()
        )?;
    }
    out.flush()
}
