//! Decides how long a stale key stays in the sketch. It is told the time and owns no socket.

use std::time::Duration;

use crate::config::Section;
use crate::model::key::Key;
use crate::model::time::Moment;
use crate::rules::Rules;
use crate::sketch::Sketch;

/// How long a punctual purge may take beyond its refill window.
const PUNCTUAL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub bound: Duration,
    pub max_ttl: Duration,
    pub refill_window: Duration,
}

impl Settings {
    pub fn read(section: &Section) -> Settings {
        section.choice("reads", &[("assumed", ())]);
        section.choice("estimator", &[("static", ())]);
        Settings {
            bound: section.duration("bound").unwrap_or(Duration::from_millis(10)),
            max_ttl: section
                .duration_from("max_ttl", Duration::from_secs(1))
                .unwrap_or(Duration::from_secs(3600)),
            refill_window: section.duration("refill_window").unwrap_or(Duration::from_secs(2)),
        }
    }
}

/// Every key counts as cached for `max_ttl`, from the last moment at which a browser could have
/// been handed its old value.
pub struct Freshness {
    pub sketch: Sketch,
    max_ttl: Duration,
    /// For this long after a write, old values may still be handed out even if all goes well.
    grace: Duration,
}

impl Freshness {
    pub fn new(settings: &Settings, sketch: Sketch) -> Freshness {
        Freshness { sketch, max_ttl: settings.max_ttl, grace: settings.refill_window + PUNCTUAL }
    }

    pub fn handle_write<'a>(&self, keys: impl IntoIterator<Item = &'a Key>, now: Moment) {
        self.sketch.add(keys, now + self.grace + self.max_ttl);
    }

    /// A cache may have served old values of `keys`, written at `written`, until `now`.
    pub fn handle_stale_until<'a>(
        &self,
        keys: impl IntoIterator<Item = &'a Key>,
        written: Moment,
        now: Moment,
    ) {
        if now > written + self.grace {
            self.sketch.add(keys, now + self.max_ttl);
        }
    }

    /// How often to report keys that a cache still holds, so that they never leave the sketch.
    pub fn renewal_interval(&self) -> Duration {
        self.max_ttl / 4
    }

    /// Nothing is known about recent writes, so anything may be stale.
    pub fn handle_loss(&self, rules: &Rules, now: Moment) {
        self.handle_write(rules.iter().flat_map(|rule| &rule.wide), now);
        self.sketch.flood(now + self.grace + self.max_ttl);
    }
}
