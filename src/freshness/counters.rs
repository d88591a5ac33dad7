//! How often each key is read and written: exactly for the hottest, and in a count-min sketch for the rest.

use std::time::Duration;

use foldhash::HashMap;
use smol_str::SmolStr;

use super::Settings;
use super::latest::{Hasher, hash, hasher, places};
use crate::model::time::Moment;

const CELLS: usize = 1 << 18;

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Hits and misses.
    pub reads: f32,
    pub misses: f32,
    pub writes: f32,
    /// For exactly counted keys: the writes in runs that a read has ended, the number of those runs,
    /// and the length of the run under way.
    run_writes: f32,
    runs: f32,
    run: f32,
}

impl Counts {
    pub fn add(&mut self, [reads, misses, writes]: [f32; 3]) {
        if reads > 0.0 && self.run > 0.0 {
            // Hits come in batches. Spread at random among the writes, these would end this many runs.
            self.runs += self.run * reads / (self.run + reads - 1.0).max(1.0);
            self.run_writes += std::mem::take(&mut self.run);
        }
        self.run += writes;
        (self.reads, self.misses, self.writes) =
            (self.reads + reads, self.misses + misses, self.writes + writes);
    }

    /// The mean number of writes between two reads that have any between them.
    pub fn run_length(&self) -> f64 {
        let from_runs = (self.runs >= 16.0)
            .then(|| (self.run_writes + self.run) / (self.runs + self.run.min(1.0)));
        f64::from(from_runs.unwrap_or(if self.reads > 0.0 {
            1.0 + self.writes / self.reads
        } else {
            f32::INFINITY
        }))
    }

    fn heat(&self) -> f32 {
        self.reads + self.writes
    }

    fn from_cell([reads, misses, writes]: [f32; 3]) -> Counts {
        Counts { reads, misses, writes, ..Counts::default() }
    }
}

pub struct Counters {
    hasher: Hasher,
    /// Reads, misses and writes.
    cells: Vec<[f32; 3]>,
    top: Vec<(SmolStr, u64, Counts)>,
    /// By hash, which is long enough to stand for the key where only counts are at stake.
    index: HashMap<u64, u32>,
    capacity: usize,
    /// The next of `top` to be challenged.
    hand: usize,
    half_life: Duration,
    aged: Moment,
    /// The time that the counts stood for when they were last halved.
    carried: Duration,
}

impl Counters {
    pub fn new(settings: &Settings, now: Moment) -> Counters {
        Counters {
            hasher: hasher(settings.seed),
            cells: vec![[0.0; 3]; CELLS],
            top: Vec::new(),
            index: HashMap::default(),
            capacity: settings.top_keys,
            hand: 0,
            half_life: settings.half_life,
            aged: now,
            carried: Duration::ZERO,
        }
    }

    /// Adds reads, misses and writes, and gives the key's counts.
    pub fn add(&mut self, key: &str, amounts: [f32; 3]) -> Counts {
        self.add_hashed(key, self.hash(key), amounts)
    }

    #[inline]
    pub fn hash(&self, key: &str) -> u64 {
        hash(&self.hasher, key)
    }

    /// Fetches a key's cells into the processor's cache.
    #[inline]
    pub fn warm(&self, hash: u64) {
        places(hash, CELLS).for_each(|place| _ = std::hint::black_box(self.cells[place][0]));
    }

    pub fn add_hashed(&mut self, key: &str, hash: u64, amounts: [f32; 3]) -> Counts {
        if let Some(&place) = self.index.get(&hash) {
            let counts = &mut self.top[place as usize].2;
            counts.add(amounts);
            return *counts;
        }
        let mut counts = self.estimate(hash);
        counts.add(amounts);
        if self.top.len() < self.capacity {
            self.index.insert(hash, self.top.len() as u32);
            self.top.push((key.into(), hash, counts));
            return counts;
        }
        // Each event challenges one exact counter in turn, so the coldest go without a search for them.
        self.hand = if self.hand + 1 < self.top.len() { self.hand + 1 } else { 0 };
        if counts.heat() > self.top[self.hand].2.heat() + 1.0 {
            let (_, demoted, held) =
                std::mem::replace(&mut self.top[self.hand], (key.into(), hash, counts));
            self.index.remove(&demoted);
            self.index.insert(hash, self.hand as u32);
            self.store(demoted, &held);
        } else {
            self.store(hash, &counts);
        }
        counts
    }

    /// Halves every count for each half-life that has passed.
    pub fn age(&mut self, now: Moment) {
        let periods = (now.since(self.aged).as_secs_f64() / self.half_life.as_secs_f64()) as u32;
        if periods == 0 {
            return;
        }
        let factor = 0.5f32.powi(periods.min(64) as i32);
        // A count that has decayed to almost nothing means "never".
        let decay =
            |count: &mut f32| *count = if *count * factor < 0.01 { 0.0 } else { *count * factor };
        self.cells.iter_mut().flatten().for_each(decay);
        for (_, _, Counts { reads, misses, writes, run_writes, runs, .. }) in &mut self.top {
            [reads, misses, writes, run_writes, runs].into_iter().for_each(decay);
        }
        self.carried = self.carried.mul_f32(factor) + self.half_life.mul_f32(1.0 - factor);
        self.aged = self.aged + self.half_life.saturating_mul(periods);
    }

    /// What to divide a count by for a rate.
    pub fn seconds(&self, now: Moment) -> f64 {
        (self.carried + now.since(self.aged)).as_secs_f64().max(1.0)
    }

    pub fn hottest(&self, count: usize) -> Vec<(&str, Counts)> {
        let mut all: Vec<(&str, Counts)> =
            self.top.iter().map(|(key, _, counts)| (key.as_str(), *counts)).collect();
        all.sort_by(|(_, a), (_, b)| b.heat().total_cmp(&a.heat()));
        all.truncate(count);
        all
    }

    #[cfg(feature = "internals")]
    pub fn bytes(&self) -> usize {
        size_of_val(&self.cells[..])
            + self.top.capacity() * size_of::<(SmolStr, u64, Counts)>()
            + self.index.capacity() * 8 / 7 * 17
    }

    fn estimate(&self, hash: u64) -> Counts {
        Counts::from_cell(std::array::from_fn(|kind| {
            places(hash, CELLS).map(|place| self.cells[place][kind]).fold(f32::INFINITY, f32::min)
        }))
    }

    /// Raises cells only as far as needed, which keeps other keys' estimates low.
    fn store(&mut self, hash: u64, counts: &Counts) {
        for place in places(hash, CELLS) {
            for (cell, count) in
                self.cells[place].iter_mut().zip([counts.reads, counts.misses, counts.writes])
            {
                *cell = cell.max(count);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_heats_up_displaces_one_that_has_aged() {
        let minute = Duration::from_secs(60);
        let mut counters = Counters::new(
            &Settings { top_keys: 2, half_life: minute, ..Settings::default() },
            Moment(0),
        );
        for (key, reads) in [("a", 1000.0), ("b", 800.0), ("c", 100.0), ("c", 1.0)] {
            counters.add(key, [reads, 0.0, 0.0]);
        }
        let names = |counters: &Counters| {
            counters.hottest(2).iter().map(|(key, _)| *key).collect::<String>()
        };
        assert_eq!(names(&counters), "ab");
        counters.age(Moment(0) + minute * 5);
        counters.add("a", [500.0, 0.0, 0.0]);
        counters.add("c", [50.0, 0.0, 0.0]);
        counters.add("c", [50.0, 0.0, 0.0]);
        assert_eq!(names(&counters), "ac");
        assert_eq!(counters.add("b", [0.0; 3]).reads, 25.0, "a demoted key keeps its count");
    }

    #[test]
    fn exact_counts_tell_bursts_from_an_even_mix() {
        let (mut even, mut bursty) = (Counts::default(), Counts::default());
        for step in 0..2000 {
            even.add(if step % 2 == 0 { [0.0, 0.0, 1.0] } else { [1.0, 0.0, 0.0] });
            bursty.add(if step % 20 < 10 { [0.0, 0.0, 1.0] } else { [1.0, 0.0, 0.0] });
        }
        assert_eq!((even.run_length(), bursty.run_length()), (1.0, 10.0));
    }
}
