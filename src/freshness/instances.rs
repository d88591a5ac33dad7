//! The cached instances of one query with range parameters, indexed by their values.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;
use smol_str::SmolStr;

use crate::model::time::Moment;
use crate::rules::{Probe, Shape};

/// How many changes are remembered, for fills that were read before them and are reported after.
const MAX_RECENT: usize = 4096;

/// The values that a shape compares by equality, a rank for its first range value, and the key.
type Slot = (Vec<String>, Option<i64>, SmolStr);

#[derive(Default)]
pub struct Instances {
    /// Each key's parameter values, and when its last copy expires.
    known: HashMap<SmolStr, (Vec<String>, Moment)>,
    /// One for each way in which changes have been matched. Queries have one or two.
    indexes: Vec<(Arc<Shape>, BTreeSet<Slot>)>,
    recent: VecDeque<(Moment, Probe)>,
    /// Changes up to this moment are not among `recent`.
    forgotten: Moment,
}

fn slot(shape: &Shape, key: &SmolStr, values: &[String]) -> Slot {
    let (equal, rank) = shape.place(values);
    (equal, rank, key.clone())
}

impl Instances {
    pub fn count(&self) -> usize {
        self.known.len()
    }

    pub fn register(&mut self, key: &SmolStr, values: Vec<String>, expiry: Moment) {
        for (shape, index) in &mut self.indexes {
            index.insert(slot(shape, key, &values));
        }
        let (_, until) = self.known.entry(key.clone()).or_insert((values, expiry));
        *until = expiry.max(*until);
    }

    /// The keys of the instances whose results the changed row is, or was, in.
    pub fn matches(&mut self, probe: Probe, now: Moment) -> Vec<SmolStr> {
        let position =
            self.indexes.iter().position(|(shape, _)| *shape == probe.shape).unwrap_or_else(|| {
                self.indexes.push((
                    Arc::clone(&probe.shape),
                    self.known
                        .iter()
                        .map(|(key, (values, _))| slot(&probe.shape, key, values))
                        .collect(),
                ));
                self.indexes.len() - 1
            });
        let (index, (equal, ranks)) = (&self.indexes[position].1, probe.span());
        // An instance whose value has no rank sorts first, and is always a candidate.
        let from = |rank| index.range((equal.clone(), rank, SmolStr::default())..);
        let unranked = from(None).take_while(|(own, rank, _)| *own == equal && rank.is_none());
        let ranked = from(Some(*ranks.start()))
            .take_while(|(own, rank, _)| *own == equal && *rank <= Some(*ranks.end()));
        let is_match = |key: &&SmolStr| {
            self.known
                .get(*key)
                .is_some_and(|(values, expiry)| *expiry > now && probe.may_match(values))
        };
        let keys = unranked.chain(ranked).map(|(.., key)| key).filter(is_match).cloned().collect();
        if self.recent.len() >= MAX_RECENT {
            self.forgotten = self.recent.pop_front().map_or(now, |(moment, _)| moment);
        }
        self.recent.push_back((now, probe));
        keys
    }

    /// The latest moment from `since` on at which an instance with these values may have changed.
    pub fn last_change(&self, values: &[String], since: Moment) -> Moment {
        let changes = self.recent.iter().rev().take_while(|(moment, _)| *moment >= since);
        changes
            .filter(|(_, probe)| probe.may_match(values))
            .map(|(moment, _)| *moment)
            .next()
            .unwrap_or(self.forgotten)
    }

    pub fn forget_expired(&mut self, now: Moment) {
        for (key, (values, _)) in self.known.extract_if(|_, (_, expiry)| *expiry <= now) {
            for (shape, index) in &mut self.indexes {
                index.remove(&slot(shape, &key, &values));
            }
        }
    }
}
