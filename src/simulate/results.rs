//! What a scenario's run measures. The field names are the JSON output.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::layer::Layer;
use super::purgeline::Purgeline;
use super::report::{Chart, Report, number, percent};
use super::{SECONDS_PER_DAY, START, Scenario, share};
use crate::model::time::Moment;

#[derive(Serialize)]
pub struct Results {
    seed: u64,
    seconds: f64,
    reads: u64,
    writes: u64,
    caches: Vec<CacheResults>,
    origin_reads: u64,
    hit_ratio: f64,
    latency_ms: Spread,
    stale_reads: u64,
    stale_age_ms: Spread,
    purges: u64,
    purges_per_day: f64,
    /// `(weight * origin_reads + (1 - weight) * purges) / (reads + writes)`.
    pub cost: f64,
    sketch_fetches: u64,
    revalidations: u64,
    /// The mean over the timeline.
    false_positive_rate: f64,
    abort_rate: Option<f64>,
    fresh_read_backs: Option<f64>,
    timeline: Vec<Point>,
}

#[derive(Serialize)]
struct CacheResults {
    name: String,
    requests: u64,
    hit_ratio: f64,
    purges: u64,
    purge_calls: u64,
    widened: u64,
}

#[derive(Serialize)]
struct Spread {
    mean: f64,
    p50: f64,
    p95: f64,
    p99: f64,
    max: f64,
}

/// The ratios are those since the point before.
#[derive(Serialize)]
struct Point {
    seconds: f64,
    false_positive_rate: f64,
    sketch_bits: usize,
    hit_ratio: f64,
    stale_ratio: f64,
    purges_per_s: f64,
}

/// Microseconds, to three digits.
struct Durations {
    histogram: Histogram<u64>,
    max: Duration,
}

impl Durations {
    fn new() -> Durations {
        Durations {
            histogram: Histogram::new(3).expect("three digits are allowed"),
            max: Duration::ZERO,
        }
    }

    fn add(&mut self, duration: Duration) {
        // It grows as needed, so this fails only past a hundred thousand years.
        let _ = self.histogram.record(duration.as_micros() as u64);
        self.max = self.max.max(duration);
    }

    fn spread(&self) -> Spread {
        let max = self.max.as_micros() as f64 / 1000.0;
        let at = |quantile| max.min(self.histogram.value_at_quantile(quantile) as f64 / 1000.0);
        Spread {
            mean: self.histogram.mean() / 1000.0,
            p50: at(0.5),
            p95: at(0.95),
            p99: at(0.99),
            max,
        }
    }
}

pub struct Tally {
    latency: Durations,
    staleness: Durations,
    pub writes: u64,
    pub origin_reads: u64,
    pub purges: u64,
    pub sketch_fetches: u64,
    pub revalidations: u64,
    pub transactions: u64,
    pub aborted: u64,
    pub read_backs: u64,
    pub fresh_read_backs: u64,
    timeline: Vec<Point>,
    /// Reads, origin reads, stale reads and purges at the last point.
    sampled: [u64; 4],
}

impl Tally {
    pub fn new() -> Tally {
        Tally {
            latency: Durations::new(),
            staleness: Durations::new(),
            writes: 0,
            origin_reads: 0,
            purges: 0,
            sketch_fetches: 0,
            revalidations: 0,
            transactions: 0,
            aborted: 0,
            read_backs: 0,
            fresh_read_backs: 0,
            timeline: Vec::new(),
            sampled: [0; 4],
        }
    }

    pub fn read(&mut self, latency: Duration, staleness: Option<Duration>) {
        self.latency.add(latency);
        staleness.into_iter().for_each(|age| self.staleness.add(age));
    }

    pub fn sample(&mut self, purgeline: &Purgeline, now: Moment) {
        let totals = [
            self.latency.histogram.len(),
            self.origin_reads,
            self.staleness.histogram.len(),
            self.purges,
        ];
        let [reads, misses, stale, purges] = std::array::from_fn(|n| totals[n] - self.sampled[n]);
        let (filter, seconds) =
            (purgeline.freshness.sketch.filter(now), now.since(START).as_secs_f64());
        let elapsed = seconds - self.timeline.last().map_or(0.0, |last| last.seconds);
        self.sampled = totals;
        self.timeline.push(Point {
            seconds,
            false_positive_rate: filter.false_positive_rate(),
            sketch_bits: filter.bits(),
            hit_ratio: share(reads.saturating_sub(misses), reads),
            stale_ratio: share(stale, reads),
            purges_per_s: purges as f64 / elapsed.max(1e-6),
        });
    }

    pub fn results(
        self,
        scenario: &Scenario,
        layers: &[Layer],
        purgeline: &Purgeline,
        duration: Duration,
    ) -> Results {
        let cache = |(index, layer): (usize, &Layer)| {
            let sink = purgeline.sinks.iter().find(|sink| sink.layer == index);
            let totals = sink.map(|sink| sink.outbox.report(START).totals).unwrap_or_default();
            CacheResults {
                name: layer.cache.name.clone(),
                requests: layer.requests,
                hit_ratio: share(layer.hits, layer.requests),
                purges: totals.delivered,
                purge_calls: totals.calls,
                widened: totals.widened.values().sum(),
            }
        };
        let (reads, seconds, weight) =
            (self.latency.histogram.len(), duration.as_secs_f64(), scenario.weight);
        let rates = self.timeline.iter().map(|point| point.false_positive_rate);
        Results {
            seed: scenario.seed,
            seconds,
            reads,
            writes: self.writes,
            caches: layers.iter().enumerate().map(cache).collect(),
            origin_reads: self.origin_reads,
            hit_ratio: share(reads - self.origin_reads, reads),
            latency_ms: self.latency.spread(),
            stale_reads: self.staleness.histogram.len(),
            stale_age_ms: self.staleness.spread(),
            purges: self.purges,
            purges_per_day: self.purges as f64 / seconds.max(1e-6) * SECONDS_PER_DAY,
            cost: weight * share(self.origin_reads, reads + self.writes)
                + (1.0 - weight) * share(self.purges, reads + self.writes),
            sketch_fetches: self.sketch_fetches,
            revalidations: self.revalidations,
            false_positive_rate: rates.sum::<f64>() / self.timeline.len().max(1) as f64,
            abort_rate: (self.transactions > 0).then(|| share(self.aborted, self.transactions)),
            fresh_read_backs: (self.read_backs > 0)
                .then(|| share(self.fresh_read_backs, self.read_backs)),
            timeline: self.timeline,
        }
    }
}

impl Results {
    pub fn report(&self) -> Report {
        let count = |count: u64| number(count as f64);
        let caches = self.caches.iter().map(
            |CacheResults { name, requests, hit_ratio, purges, purge_calls, widened }| {
                [
                    name.clone(),
                    count(*requests),
                    percent(*hit_ratio),
                    count(*purges),
                    count(*purge_calls),
                    count(*widened),
                ]
            },
        );
        let spread = |name: &str, &Spread { mean, p50, p95, p99, max }| {
            [name.into(), number(mean), number(p50), number(p95), number(p99), number(max)]
        };
        let peak = self.timeline.iter().map(|point| point.false_positive_rate).fold(0.0, f64::max);
        let totals = [
            ("Hit ratio, all caches", Some(percent(self.hit_ratio))),
            ("Origin reads", Some(count(self.origin_reads))),
            ("Stale reads", Some(count(self.stale_reads))),
            ("Purges a day", Some(number(self.purges_per_day))),
            ("Revalidations", Some(count(self.revalidations))),
            ("False-positive rate, mean", Some(percent(self.false_positive_rate))),
            ("False-positive rate, peak", Some(percent(peak))),
            (
                "Largest sketch, bits",
                self.timeline
                    .iter()
                    .map(|point| count(point.sketch_bits as u64))
                    .max_by_key(|text| (text.len(), text.clone())),
            ),
            ("Transactions aborted", self.abort_rate.map(percent)),
            ("Fresh reads just after a write", self.fresh_read_backs.map(percent)),
            ("Cost", Some(number(self.cost))),
        ];
        let mut report = Report::new(format!(
            "{} reads and {} writes in {} simulated seconds, seed {}",
            count(self.reads),
            count(self.writes),
            number(self.seconds),
            self.seed
        ));
        report.table(["Cache", "Requests", "Hit ratio", "Purges", "Calls", "Widened"], caches);
        report.table(
            ["Milliseconds", "Mean", "p50", "p95", "p99", "Max"],
            [
                spread("Read latency", &self.latency_ms),
                spread("Age of stale reads", &self.stale_age_ms),
            ],
        );
        report.table(
            ["Result", "Value"],
            totals.into_iter().filter_map(|(name, value)| Some([name.into(), value?])),
        );
        let mut plot = |title, value: fn(&Point) -> f64| {
            let points = self.timeline.iter().map(|point| (point.seconds, value(point))).collect();
            report.charts.push((title, Chart::Line(points)));
        };
        plot("False-positive rate, %", |point| point.false_positive_rate * 100.0);
        plot("Hit ratio, %", |point| point.hit_ratio * 100.0);
        plot("Stale reads, %", |point| point.stale_ratio * 100.0);
        plot("Purges a second", |point| point.purges_per_s);
        report
    }
}
