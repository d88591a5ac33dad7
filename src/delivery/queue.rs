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
            }
        }
    }

    pub fn front(&self) -> Option<Debt> {
        self.debts.get(self.order.front()?).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Debt)> {
        self.debts.iter()
    }

    /// Takes as many of the oldest keys as fit in one call.
    pub fn take(&mut self, lane: &Lane) -> Vec<(Key, Debt)> {
        let mut taken = Vec::with_capacity(self.len().min(lane.max_keys));
        let mut bytes = 0;
        while taken.len() < lane.max_keys {
            let fits = |key: &mut Key| {
                bytes += (lane.measure)(key).unwrap_or(0);
                taken.is_empty() || bytes <= lane.max_bytes
            };
            let Some(key) = self.order.pop_front_if(fits) else { break };
            taken.extend(self.debts.remove_entry(&key));
        }
        taken
    }

    /// Removes the keys of `rule`, and gives what was owed for them.
    pub fn remove_rule(&mut self, rule: RuleId) -> Option<Debt> {
        self.order.retain(|key| key.rule != rule);
        self.debts.extract_if(|key, _| key.rule == rule).map(|(_, debt)| debt).reduce(Debt::merge)
    }
}
