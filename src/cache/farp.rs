//! Trades freshness for latency: FARP, by Takatsuka, Nagao, Yaguchi, Hanai and Shudo.
//!
//! The paper judges the mean after a window of up to 10,000 reads, during which a sudden overload goes
//! unanswered. Here every read is judged, by a balance of how far reads have been over and under the
//! target. That keeps the paper's bounds on how much is remembered, and can hold a percentile too.

use std::time::Duration;

use crate::config::Section;
use crate::model::time::Moment;

/// Fast reads excuse as much lateness as this many reads at the target would take.
const MOST_CREDIT: f64 = 100.0;
/// An overload is paid for by at most this many stale reads.
const MOST_DEBT: f64 = 1000.0;

#[derive(Clone, Copy, Debug)]
pub struct Tradeoff {
    target: Duration,
    /// The share of reads that may be over the target. `None` holds the mean.
    late_share: Option<f64>,
    pub max_stale: Duration,
}

impl Tradeoff {
    /// Reads the table `farp`, if `parent` has one.
    pub fn read(parent: &Section) -> Option<Tradeoff> {
        let section = parent.has("farp").then(|| parent.section("farp"))?;
        let duration = |key, example| {
            section.require(key, example).duration_from(key, Duration::from_micros(1))
        };
        let (target, max_stale) =
            (duration("target", r#""50ms""#), duration("max_stale", r#""30s""#));
        let late_share = section.number("percentile", 1.0..=99.9).map(|rank| 1.0 - rank / 100.0);
        Some(Tradeoff { target: target?, late_share, max_stale: max_stale? })
    }
}

/// Is told of every read that has no fresh copy.
pub struct Farp {
    tradeoff: Tradeoff,
    /// Positive while reads have been slower than the target. A read that took no time lowers it by one.
    debt: f64,
    last_late: Moment,
}

impl Farp {
    pub fn new(tradeoff: Tradeoff) -> Farp {
        Farp { tradeoff, debt: 0.0, last_late: Moment::default() }
    }

    /// A read has waited this long for the origin.
    pub fn handle_fetch(&mut self, latency: Duration, now: Moment) {
        let Tradeoff { target, late_share, .. } = self.tradeoff;
        let is_late = latency > target;
        if is_late {
            self.last_late = now;
        }
        let (cost, scale) = match late_share {
            Some(share) => (f64::from(is_late) / share, (0.1 / share).max(1.0)),
            None => (latency.div_duration_f64(target), 1.0),
        };
        self.debt = (self.debt + cost - 1.0).clamp(-MOST_CREDIT * scale, MOST_DEBT * scale);
    }

    /// Whether a read that has a stale copy is to get it.
    pub fn poll_stale(&mut self, now: Moment) -> bool {
        if now.since(self.last_late) > self.tradeoff.max_stale {
            self.debt = self.debt.min(0.0);
        }
        let is_over = self.debt > 0.0;
        self.debt -= f64::from(is_over);
        is_over
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The latency of each of 10,000 reads, in milliseconds; zero for a stale one.
    fn reads(late_share: Option<f64>, origin: impl Fn(u64) -> u64) -> Vec<u64> {
        let (target, max_stale) = (Duration::from_millis(10), Duration::from_secs(9));
        let mut farp = Farp::new(Tradeoff { target, late_share, max_stale });
        let read = |n| match farp.poll_stale(Moment(n)) {
            true => 0,
            false => {
                farp.handle_fetch(Duration::from_millis(origin(n)), Moment(n));
                origin(n)
            }
        };
        (0..10_000).map(read).collect()
    }

    #[test]
    fn holds_the_mean_or_a_percentile_and_is_fresh_below_the_target() {
        assert_eq!(reads(None, |_| 80).iter().sum::<u64>() / 10_000, 10);
        let late = reads(Some(0.05), |_| 80).iter().filter(|&&latency| latency > 10).count();
        assert!((495..=505).contains(&late), "{late}");
        assert!(!reads(None, |n| if n % 50 == 49 { 200 } else { 5 }).contains(&0));
        assert!(!reads(None, |n| if n < 5000 { 80 } else { 5 })[5010..].contains(&0));
    }
}
