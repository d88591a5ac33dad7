//! The keys that wait in one lane: first in, first out, each key once.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::Lane;
use crate::model::key::{Key, RuleId};
use crate::model::time::Moment;

/// Why a key must be sent.
#[derive(Clone, Copy, Debug)]
pub struct Debt {
    /// The earliest batch that cannot be acknowledged until it has been.
    pub batch: u64,
    /// When that batch arrived.
    pub since: Moment,
    /// False if all that remains is the second purge.
    pub first: bool,
}

impl Debt {
    pub fn merge(self, other: Debt) -> Debt {
        Debt {
            batch: self.batch.min(other.batch),
            since: self.since.min(other.since),
            first: self.first || other.first,
        }
    }
}

#[derive(Default)]
pub struct Queue {
    order: VecDeque<Key>,
    debts: HashMap<Key, Debt>,
    /// The number of keys, by rule.
    sizes: Vec<usize>,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn push(&mut self, key: &Key, debt: Debt) {
        match self.debts.entry(key.clone()) {
            Entry::Occupied(mut entry) => *entry.get_mut() = entry.get().merge(debt),
            Entry::Vacant(entry) => {
                entry.insert(debt);
                self.order.push_back(key.clone());
                if self.sizes.len() <= key.rule.index() {
                    self.sizes.resize(key.rule.index() + 1, 0);
                }
                self.sizes[key.rule.index()] += 1;
            }
        }
    }

    pub fn size_of(&self, rule: RuleId) -> usize {
        self.sizes.get(rule.index()).copied().unwrap_or(0)
    }

    pub fn sizes(&self) -> impl Iterator<Item = (RuleId, usize)> {
        (0..).map(RuleId).zip(self.sizes.iter().copied())
    }

    pub fn front(&self) -> Option<Debt> {
        self.debts.get(self.order.front()?).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Debt)> {
        self.debts.iter()
    }

    /// Takes as many of the oldest keys as fit in one call.
    pub fn take(&mut self, lane: &Lane, max_keys: usize) -> Vec<(Key, Debt)> {
        let mut taken = Vec::with_capacity(self.len().min(max_keys));
        let mut bytes = 0;
        while taken.len() < max_keys {
            let fits = |key: &mut Key| {
                bytes += (lane.measure)(key).unwrap_or(0);
                taken.is_empty() || bytes <= lane.max_bytes
            };
            let Some(key) = self.order.pop_front_if(fits) else { break };
            self.sizes[key.rule.index()] -= 1;
            taken.extend(self.debts.remove_entry(&key));
        }
        taken
    }

    /// Removes the keys of `rule` other than `kept`, and gives what was owed for them.
    pub fn remove_rule(&mut self, rule: RuleId, kept: &[Key]) -> Option<Debt> {
        let goes = |key: &Key| key.rule == rule && !kept.contains(key);
        let before = self.len();
        self.order.retain(|key| !goes(key));
        *self.sizes.get_mut(rule.index())? -= before - self.order.len();
        self.debts.extract_if(|key, _| goes(key)).map(|(_, debt)| debt).reduce(Debt::merge)
    }
}
