//! Decides how long a stale key stays in the sketch. It is told the time and owns no socket.

use std::sync::Mutex;
use std::time::Duration;

use crate::config::Section;
use crate::model::key::{Form, Key};
use crate::model::lock;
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
    /// The last span of writes that was prolonged whole, which takes a pass over the sketch.
    prolonged: Mutex<(Moment, Moment)>,
}

impl Freshness {
    pub fn new(settings: &Settings, sketch: Sketch) -> Freshness {
        Freshness {
            sketch,
            max_ttl: settings.max_ttl,
            grace: settings.refill_window + PUNCTUAL,
            prolonged: Mutex::default(),
        }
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
        if now <= written + self.grace {
            return;
        }
        let mut has_urls = false;
        self.sketch.add(
            keys.into_iter()
                .inspect(|key| has_urls |= !matches!(key.form, Form::Exact | Form::Wide)),
            now + self.max_ttl,
        );
        // Which keys belong to a URL is no longer known, so all that were written since then stay.
        let mut prolonged = lock(&self.prolonged);
        if has_urls && (written < prolonged.0 || now.seconds_up() > prolonged.1.seconds_up()) {
            self.sketch.prolong(written + self.max_ttl, now + self.max_ttl);
            *prolonged = (written, now);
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
