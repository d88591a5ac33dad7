//! Runs the daemon's own sketch, counters, estimators and outbox on a virtual clock.
//!
//! A [`Scenario`] is a workload over a stack of caches, as in the YMCA simulator of Gessert and others.
//! A [`trace`] is replayed against the policies of Mao and others.

mod latency;
mod layer;
mod purgeline;
pub mod report;
mod results;
mod scenario;
pub mod trace;
mod tune;
mod workload;
mod world;

use crate::config::Section;
use crate::model::key::{Form, Key, RuleId};
use crate::model::problem::Problems;
use crate::model::time::Moment;
use crate::rules::Rules;
pub use scenario::Scenario;
pub use tune::tune;
pub use workload::write_trace;
pub use world::run;

/// Is told how much of the work is done, and how much there is.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

/// Zero means "never" to the code that is simulated, so the clock starts later.
const START: Moment = Moment(1_000_000_000_000_000);
const SECONDS_PER_DAY: f64 = 86_400.0;

/// Reads the one rule that every simulated key belongs to, and whatever `build` makes of empty settings.
fn with_rule<T>(build: impl FnOnce(&Section, Rules) -> T) -> Result<T, Problems> {
    let text = "records.record = { table = 'records', key = 'k:{id}' }";
    Ok(crate::config::read_text(text, "built-in".as_ref(), |file| build(file, Rules::read(file)))?
        .0)
}

fn key_of(record: u32) -> Key {
    Key { rule: RuleId(0), form: Form::Exact, text: smol_str::format_smolstr!("k:{record}") }
}

/// `None` for the wide key.
fn record_of(key: &Key) -> Option<u32> {
    key.text.strip_prefix("k:")?.parse().ok()
}

fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}
