//! Named points at which the chaos test makes a debug build fail. A release build has none.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::{Signal, getpid, kill_process};

/// `PURGELINE_FAULTS` holds names between commas. `name:3` is the third time that the point is passed.
static PLAN: LazyLock<String> =
    LazyLock::new(|| std::env::var("PURGELINE_FAULTS").unwrap_or_default());

pub fn is_planned(name: &str) -> bool {
    cfg!(debug_assertions) && PLAN.split(',').any(|planned| planned == name)
}

/// Dies as by `kill -9`, if that is planned here.
pub fn crash_point(name: &str) {
    static PASSED: AtomicU64 = AtomicU64::new(0);
    if cfg!(debug_assertions)
        && let Some(turn) =
            PLAN.split(',').find_map(|planned| planned.strip_prefix(name)?.strip_prefix(':'))
        && turn.parse() == Ok(PASSED.fetch_add(1, Relaxed) + 1)
    {
        let _ = kill_process(getpid(), Signal::KILL);
    }
}
