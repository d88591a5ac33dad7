//! What each policy does for one key, after Mao, Iyer, Shenker and Stoica, HotNets 2024.

use std::time::Duration;

use serde::Serialize;

use crate::freshness::Costs;
use crate::model::time::Moment;

pub const NAMES: [&str; 7] = [
    "ttl-expiry",
    "ttl-polling",
    "invalidate",
    "update",
    "adaptive",
    "adaptive-informed",
    "optimal",
];
const EXPIRY: usize = 0;
const POLLING: usize = 1;
/// Those that react to writes, each as: always updates, may update, knows what is cached.
const REACTIVE: [(usize, bool, bool, bool); 4] = [
    (2, false, false, false),
    (3, true, true, false),
    (4, false, true, false),
    (5, false, true, true),
];
const OPTIMAL: usize = 6;

pub type Bills = [Bill; NAMES.len()];

#[derive(Clone, Copy, Default, Serialize)]
pub struct Bill {
    /// Misses of a key that was in the cache.
    pub stale_misses: u64,
    pub cost: f64,
    pub invalidations: u64,
    pub updates: u64,
    pub polls: u64,
}

impl Bill {
    fn miss(&mut self, costs: &Costs) {
        (self.stale_misses, self.cost) = (self.stale_misses + 1, self.cost + costs.miss);
    }

    fn update(&mut self, costs: &Costs) {
        (self.updates, self.cost) = (self.updates + 1, self.cost + costs.update);
    }
}

/// One key under every policy. A key that is invalid keeps its place in the cache, so all hold the same keys.
#[derive(Default)]
pub struct Item {
    pub is_cached: bool,
    invalidated: [bool; REACTIVE.len()],
    expires: Moment,
    polled: Moment,
    /// When the optimum's copy passes the bound.
    overdue: Option<Moment>,
}

impl Item {
    pub fn handle_read(&mut self, bills: &mut Bills, costs: &Costs, bound: Duration, now: Moment) {
        if !self.is_cached {
            *self = Item { is_cached: true, expires: now + bound, polled: now, ..Item::default() };
            return;
        }
        if now >= self.expires {
            self.expires = now + bound;
            bills[EXPIRY].miss(costs);
        }
        for ((policy, ..), invalidated) in REACTIVE.iter().zip(&mut self.invalidated) {
            if std::mem::take(invalidated) {
                bills[*policy].miss(costs);
            }
        }
        // Who knows the future acts just before a read that would break the bound, and in the cheaper way.
        match self.overdue.take_if(|overdue| now >= *overdue) {
            Some(_) if costs.update <= costs.miss => bills[OPTIMAL].update(costs),
            Some(_) => bills[OPTIMAL].miss(costs),
            None => {}
        }
    }

    pub fn handle_write(&mut self, bound: Duration, now: Moment) {
        self.overdue.get_or_insert(now + bound);
    }

    /// A batch with writes of this key leaves the outbox.
    pub fn handle_batch(&mut self, bills: &mut Bills, costs: &Costs, prefers_update: bool) {
        for (&(policy, always, may, is_informed), invalidated) in
            REACTIVE.iter().zip(&mut self.invalidated)
        {
            let bill = &mut bills[policy];
            if *invalidated || (is_informed && !self.is_cached) {
                continue;
            } else if always || (may && prefers_update) {
                bill.update(costs);
            } else {
                (*invalidated, bill.invalidations, bill.cost) =
                    (true, bill.invalidations + 1, bill.cost + costs.invalidate);
            }
        }
    }

    /// It is evicted, or the trace has ended.
    pub fn handle_exit(&mut self, bills: &mut Bills, costs: &Costs, bound: Duration, now: Moment) {
        if std::mem::take(&mut self.is_cached) {
            let polls = (now.since(self.polled).as_micros() / bound.as_micros().max(1)) as u64;
            bills[POLLING].polls = bills[POLLING].polls.saturating_add(polls);
            bills[POLLING].cost += polls as f64 * costs.miss;
        }
    }
}
