//! The Cache Sketch: a Bloom filter of the keys whose old copies may still be cached.
//!
//! Each cell holds the latest expiry of any key that hashes there, and its bit is set while that
//! lies in the future. These are exactly the bits of a counting filter with a queue of removals,
//! but memory is fixed, adding twice changes nothing, and sketches merge by taking maxima.

mod filter;
mod parts;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::config::Section;
use crate::model::key::{Form, Key};
use crate::model::lock;
use crate::model::problem::Problem;
use crate::model::time::Moment;
pub use filter::Filter;
use filter::{MIN_BITS, positions};
pub use parts::Parts;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The number of cells, a power of two. Each takes four bytes.
    pub max_bits: usize,
    pub false_positive_rate: f64,
}

impl Settings {
    pub fn read(section: &Section) -> Settings {
        let max_bits = section.count("max_bits", MIN_BITS..=1 << 26).unwrap_or(1 << 20);
        if !max_bits.is_power_of_two() {
            let remedy = format!("use {}", max_bits.next_power_of_two());
            section.report("max_bits", Problem::error("the value is not a power of two", remedy));
        }
        Settings {
            max_bits: max_bits.next_power_of_two(),
            false_positive_rate: section
                .number("false_positive_rate", 0.000_001..=0.5)
                .unwrap_or(0.01),
        }
    }

    /// At its best, a filter has half of its bits set, so `p = 2^-k`.
    fn hashes(&self) -> u32 {
        (-self.false_positive_rate.log2()).round().max(1.0) as u32
    }
}

/// A sketch's contents, for saving and merging. Expiries are seconds since the Unix epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub hashes: u32,
    /// Zero where a cell has expired.
    pub cells: Vec<u32>,
    pub wide: BTreeMap<String, u32>,
}

impl Snapshot {
    /// Whether merging `other` into this would change nothing.
    pub fn includes(&self, other: &Snapshot) -> bool {
        (self.hashes, self.cells.len()) == (other.hashes, other.cells.len())
            && self.cells.iter().zip(&other.cells).all(|(own, other)| own >= other)
            && other.wide.iter().all(|(tag, expiry)| self.wide.get(tag) >= Some(expiry))
    }
}

/// Readers never block the writer: cells are atomic, and only ever grow.
pub struct Sketch {
    settings: Settings,
    hashes: u32,
    cells: Box<[AtomicU32]>,
    /// The expiry of each wide tag; at most one for each rule.
    wide: Mutex<BTreeMap<String, u32>>,
    version: AtomicU64,
    covered: AtomicU64,
    parts: Mutex<Parts>,
}

impl Sketch {
    pub fn new(settings: Settings) -> Sketch {
        Sketch {
            settings,
            hashes: settings.hashes(),
            cells: (0..settings.max_bits).map(|_| AtomicU32::new(0)).collect(),
            wide: Mutex::default(),
            version: AtomicU64::new(0),
            covered: AtomicU64::new(0),
            parts: Mutex::default(),
        }
    }

    /// Keeps `keys` in the sketch until `expiry`, rounded up. URLs have no place in it.
    pub fn add<'a>(&self, keys: impl IntoIterator<Item = &'a Key>, expiry: Moment) {
        let expiry = expiry.seconds_up();
        let mut changed = false;
        for key in keys.into_iter().filter(|key| key.is_tag()) {
            let tag = key.tag();
            for position in positions(tag.as_bytes(), self.hashes, self.cells.len()) {
                changed |= raise(&self.cells[position], expiry);
            }
            if key.form == Form::Wide {
                changed |= self.raise_wide(&tag, expiry);
            }
        }
        self.note(changed);
    }

    /// Keeps whatever would expire between `from` and `until` until then.
    pub fn prolong(&self, from: Moment, until: Moment) {
        let (from, until) = (from.seconds_down(), until.seconds_up());
        self.raise_all(
            self.cells.iter().map(|cell| if cell.load(Relaxed) >= from { until } else { 0 }),
        );
        for (tag, _) in self.live_wide(from.saturating_sub(1)) {
            self.note(self.raise_wide(&tag, until));
        }
    }

    /// The false-positive rate that it is meant to have.
    pub fn target(&self) -> f64 {
        self.settings.false_positive_rate
    }

    /// Sets every bit until `expiry`.
    pub fn flood(&self, expiry: Moment) {
        self.raise_all(std::iter::repeat(expiry.seconds_up()));
    }

    /// Adds everything in `other`. If that was made with other settings, its keys could be anywhere.
    pub fn merge(&self, other: &Snapshot) {
        if other.hashes == self.hashes && other.cells.len() == self.cells.len() {
            self.raise_all(other.cells.iter().copied());
        } else {
            self.raise_all(std::iter::repeat(other.cells.iter().copied().max().unwrap_or(0)));
        }
        for (tag, &expiry) in &other.wide {
            self.note(self.raise_wide(tag, expiry));
        }
    }

    /// Declares that every write committed before `moment` has been added.
    pub fn cover(&self, moment: Moment) {
        self.covered.fetch_max(moment.0, Release);
    }

    /// As [`cover`](Self::cover), for a source in parts. `update` may only note what has been added.
    pub fn cover_parts(&self, update: impl FnOnce(&mut Parts)) {
        let mut parts = lock(&self.parts);
        update(&mut parts);
        self.cover(parts.moment());
    }

    /// Read it before the contents.
    pub fn parts(&self) -> BTreeMap<String, Moment> {
        lock(&self.parts).covered.clone()
    }

    /// The moment up to which the sketch is complete; the epoch if that is not yet known.
    /// Read it before the contents.
    pub fn covered(&self) -> Moment {
        Moment(self.covered.load(Acquire))
    }

    /// Grows whenever the contents do. Read it before the contents.
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn snapshot(&self, now: Moment) -> Snapshot {
        let second = now.seconds_down();
        let live = |expiry| if expiry > second { expiry } else { 0 };
        Snapshot {
            hashes: self.hashes,
            cells: self.cells.iter().map(|cell| live(cell.load(Relaxed))).collect(),
            wide: self.live_wide(second),
        }
    }

    /// The smallest filter that meets the false-positive target, or else the largest there is.
    pub fn filter(&self, now: Moment) -> Filter {
        let mut filter = self.full_filter(now);
        filter.shrink(self.settings.false_positive_rate);
        filter
    }

    fn full_filter(&self, now: Moment) -> Filter {
        let second = now.seconds_down();
        let word = |cells: &[AtomicU32]| {
            cells
                .iter()
                .rev()
                .fold(0, |word, cell| word << 1 | u64::from(cell.load(Relaxed) > second))
        };
        Filter {
            hashes: self.hashes,
            words: self.cells.chunks(64).map(word).collect(),
            wide: self.live_wide(second).into_keys().collect(),
        }
    }

    fn live_wide(&self, second: u32) -> BTreeMap<String, u32> {
        let mut wide = lock(&self.wide).clone();
        wide.retain(|_, expiry| *expiry > second);
        wide
    }

    fn raise_wide(&self, tag: &str, expiry: u32) -> bool {
        let mut wide = lock(&self.wide);
        let held = wide.entry(tag.to_owned()).or_default();
        std::mem::replace(held, expiry.max(*held)) < expiry
    }

    fn raise_all(&self, expiries: impl Iterator<Item = u32>) {
        self.note(
            self.cells
                .iter()
                .zip(expiries)
                .fold(false, |changed, (cell, expiry)| raise(cell, expiry) | changed),
        );
    }

    fn note(&self, changed: bool) {
        if changed {
            self.version.fetch_add(1, Release);
        }
    }
}

fn raise(cell: &AtomicU32, expiry: u32) -> bool {
    cell.load(Relaxed) < expiry && cell.fetch_max(expiry, Relaxed) < expiry
}
