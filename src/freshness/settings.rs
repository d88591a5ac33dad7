//! The `[freshness]` table.

use std::time::Duration;

use super::PUNCTUAL;
use super::costs::{Costs, Prices};
use super::ttl::Cate;
use crate::config::Section;
use crate::model::problem::Problem;
use crate::model::time::Moment;

/// What a sink does with a stale key whose value can be fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Updating {
    Never,
    Adaptive,
    Always,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub bound: Duration,
    pub max_ttl: Duration,
    pub refill_window: Duration,
    pub reported: bool,
    /// `None` is the static estimator.
    pub cate: Option<Cate>,
    pub prices: Prices,
    /// For a typical key and value.
    pub costs: Costs,
    pub top_keys: usize,
    pub half_life: Duration,
    /// The most links between entries and keys, and the most query instances.
    pub max_tracked: usize,
    /// The most that any sink updates. The pipeline sets this and the next.
    pub updating: Updating,
    /// Whether this process sees every write and every report. If not, reports prove nothing.
    pub is_alone: bool,
    /// Makes hash collisions the same in every run, for simulations and tests.
    pub seed: Option<u64>,
}

#[cfg(any(test, feature = "internals"))]
impl Default for Settings {
    fn default() -> Settings {
        let (settings, _) =
            crate::config::read_changes(&[], Settings::read).expect("no setting is required");
        settings
    }
}

impl Settings {
    pub fn read(section: &Section) -> Settings {
        let reported =
            section.choice("reads", &[("assumed", false), ("reported", true)]).unwrap_or(false);
        let cate = Cate::read(section);
        let adaptive =
            section.choice("estimator", &[("static", false), ("adaptive", true)]).unwrap_or(false);
        if adaptive && !reported {
            section.report(
                "estimator",
                Problem::warning(
                    "it sets TTLs only for fills that are reported",
                    r#"set reads = "reported", and POST /v1/fills"#,
                ),
            );
        }
        let (prices, costs) = Prices::read(&section.section("costs"));
        Settings {
            bound: section.duration("bound").unwrap_or(Duration::from_millis(10)),
            max_ttl: section
                .duration_from("max_ttl", Duration::from_secs(1))
                .unwrap_or(Duration::from_secs(3600)),
            refill_window: section.duration("refill_window").unwrap_or(Duration::from_secs(2)),
            reported,
            cate: adaptive.then_some(cate),
            prices,
            costs,
            top_keys: section.count("top_keys", 1..=10_000_000).unwrap_or(10_000),
            half_life: section
                .duration_from("half_life", Duration::from_secs(1))
                .unwrap_or(Duration::from_secs(600)),
            max_tracked: section.count("max_tracked", 1..=100_000_000).unwrap_or(1_000_000),
            updating: Updating::Never,
            is_alone: true,
            seed: cfg!(test).then_some(0),
        }
    }

    /// For this long after a write, old values may still be handed out even if all goes well.
    pub fn grace(&self) -> Duration {
        self.refill_window + PUNCTUAL
    }

    /// When every copy that a write at `now` made stale will have expired.
    pub fn last_expiry(&self, now: Moment) -> Moment {
        now + self.grace() + self.max_ttl
    }
}
