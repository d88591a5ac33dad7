//! Whether to update or invalidate a key, by the rule of Mao, Iyer, Shenker and Stoica, HotNets 2024.

use super::counters::Counts;
use crate::config::Section;

#[derive(Clone, Copy, Debug)]
pub struct Costs {
    pub miss: f64,
    pub invalidate: f64,
    pub update: f64,
    pub max_stale_miss_ratio: f64,
}

/// What one message costs beyond its bytes, and what a read of the database does, both in bytes.
type Bottleneck = (f64, f64);
const CPU: Bottleneck = (2000.0, 0.0);
const NETWORK: Bottleneck = (100.0, 0.0);
const DISK: Bottleneck = (100.0, 8192.0);

/// What the costs for a key and a value of any size follow from.
#[derive(Clone, Copy, Debug)]
pub struct Prices {
    bottleneck: Bottleneck,
    /// The costs of a miss, an invalidation and an update, where the operator gave them.
    given: [Option<f64>; 3],
    max_stale_miss_ratio: f64,
}

impl Prices {
    /// Also gives the costs at the typical sizes.
    pub fn read(section: &Section) -> (Prices, Costs) {
        let named = section.choice(
            "bottleneck",
            &[
                ("cpu", Some(CPU)),
                ("network", Some(NETWORK)),
                ("disk", Some(DISK)),
                ("detect", None),
            ],
        );
        let bottleneck = named
            .unwrap_or(Some(NETWORK))
            .unwrap_or_else(|| detect(|name| section.system_file(name)));
        let size = |key, default| section.count(key, 1..=1 << 30).unwrap_or(default) as f64;
        let prices = Prices {
            bottleneck,
            given: ["miss", "invalidate", "update"]
                .map(|key| section.number(key, 0.0..=f64::INFINITY)),
            max_stale_miss_ratio: section.number("max_stale_miss_ratio", 0.0..=1.0).unwrap_or(1.0),
        };
        (prices, prices.costs(size("key_bytes", 30), size("value_bytes", 300)))
    }

    pub fn costs(&self, key_bytes: f64, value_bytes: f64) -> Costs {
        let ((overhead, disk), [miss, invalidate, update]) = (self.bottleneck, self.given);
        let (message, reading) = (overhead + key_bytes, 3.0 * value_bytes + disk);
        Costs {
            // The application asks the cache, asks the database, reports, stores, and is kept waiting.
            miss: miss.unwrap_or(6.0 * message + reading),
            invalidate: invalidate.unwrap_or(message),
            // Updates go in batches, so their three steps share the overhead of one message.
            update: update.unwrap_or(message + reading),
            max_stale_miss_ratio: self.max_stale_miss_ratio,
        }
    }
}

impl Costs {
    pub fn prefers_update(&self, counts: &Counts) -> bool {
        let run = counts.run_length();
        // The share of reads is 1 / E[W], and all other accesses make the next read a stale miss.
        self.miss.is_infinite()
            || run * self.update < self.miss + self.invalidate
            || 1.0 - 1.0 / run > self.max_stale_miss_ratio
    }
}

/// Whichever of CPU and disk this machine's tasks waited for more in the last minute, if for a tenth of it.
fn detect(read: impl Fn(&str) -> Option<String>) -> Bottleneck {
    let waiting = |name| {
        read(name)
            .and_then(|text| text.split_once("avg60=")?.1.split(' ').next()?.parse::<f64>().ok())
            .unwrap_or(0.0)
    };
    match (waiting("/proc/pressure/cpu"), waiting("/proc/pressure/io")) {
        (cpu, disk) if cpu.max(disk) < 10.0 => NETWORK,
        (cpu, disk) if cpu >= disk => CPU,
        _ => DISK,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn updates_while_runs_of_writes_are_short_or_stale_misses_too_many() {
        let costs = Costs { miss: 5.0, invalidate: 1.0, update: 2.0, max_stale_miss_ratio: 1.0 };
        let decide = |costs: Costs, reads, writes| {
            let mut counts = Counts::default();
            counts.add([reads, 0.0, writes]);
            costs.prefers_update(&counts)
        };
        assert_eq!(
            [(10.0, 19.0), (10.0, 21.0), (0.0, 1.0)]
                .map(|(reads, writes)| decide(costs, reads, writes)),
            [true, false, false]
        );
        assert!(
            decide(Costs { max_stale_miss_ratio: 0.5, ..costs }, 10.0, 21.0)
                && decide(Costs { miss: f64::INFINITY, ..costs }, 0.0, 1.0)
        );
    }

    #[test]
    fn the_bottleneck_is_what_tasks_wait_for() {
        let pressure = |name: &str| {
            Some(format!(
                "some avg10=0.00 avg60={} avg300=0.00",
                if name.ends_with("io") { "30.00" } else { "12.00" }
            ))
        };
        assert_eq!([detect(pressure), detect(|_| None)], [DISK, NETWORK]);
    }
}
