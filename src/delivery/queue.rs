//! The keys that wait in one lane: first in, first out, each key once.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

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
    waiting: VecDeque<(Key, Debt)>,
    /// Each key's serial number, by its hash. The numbers wrap, and the front has `first`.
    serials: HashTable<u32>,
    first: u32,
    hasher: foldhash::fast::RandomState,
    /// The number of keys, by rule.
    sizes: Vec<usize>,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn push(&mut self, key: &Key, debt: Debt) {
        let Queue { waiting, serials, first, hasher, sizes } = self;
        let place = |serial: &u32| serial.wrapping_sub(*first) as usize;
        let entry = serials.entry(
            hasher.hash_one(key),
            |serial| waiting[place(serial)].0 == *key,
            |serial| hasher.hash_one(&waiting[place(serial)].0),
        );
        match entry {
            Entry::Occupied(entry) => {
                let (_, held) = &mut waiting[place(entry.get())];
                *held = held.merge(debt);
            }
            Entry::Vacant(entry) => {
                entry.insert(first.wrapping_add(waiting.len() as u32));
                waiting.push_back((key.clone(), debt));
                if sizes.len() <= key.rule.index() {
                    sizes.resize(key.rule.index() + 1, 0);
                }
                sizes[key.rule.index()] += 1;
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
        self.waiting.front().map(|(_, debt)| *debt)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Debt)> {
        self.waiting.iter().map(|(key, debt)| (key, debt))
    }

    /// Takes as many of the oldest keys as fit in one call.
    pub fn take(&mut self, lane: &Lane, max_keys: usize) -> Vec<(Key, Debt)> {
        let mut taken = Vec::with_capacity(self.len().min(max_keys));
        let mut bytes = 0;
        while taken.len() < max_keys {
            let fits = |(key, _): &mut (Key, Debt)| {
                bytes += (lane.measure)(key).unwrap_or(0);
                taken.is_empty() || bytes <= lane.max_bytes
            };
            let Some((key, debt)) = self.waiting.pop_front_if(fits) else { break };
            let (hash, first) = (self.hasher.hash_one(&key), self.first);
            if let Ok(entry) = self.serials.find_entry(hash, |serial| *serial == first) {
                entry.remove();
            }
            self.first = first.wrapping_add(1);
            self.sizes[key.rule.index()] -= 1;
            taken.push((key, debt));
        }
        taken
    }

    /// Removes the keys of `rule` other than `kept`, and gives what was owed for them.
    pub fn remove_rule(&mut self, rule: RuleId, kept: &[Key]) -> Option<Debt> {
        if self.size_of(rule) == 0 {
            return None;
        }
        let mut owed = None;
        for (key, debt) in std::mem::take(self).waiting {
            if key.rule == rule && !kept.contains(&key) {
                owed = Some(owed.map_or(debt, |owed: Debt| owed.merge(debt)));
            } else {
                self.push(&key, debt);
            }
        }
        owed
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::key::Form;

    #[test]
    fn keys_are_found_again_when_serial_numbers_wrap() {
        let key = |id: u64| Key::new(RuleId(id as u32 % 2), Form::Exact, &id.to_string());
        let debt = |batch| Debt { batch, since: Moment(batch), first: true };
        let (mut queue, lane) =
            (Queue { first: u32::MAX - 20, ..Queue::default() }, Lane::new(&[Form::Exact], 100));
        (0..40).for_each(|id| queue.push(&key(id), debt(id)));
        assert_eq!(queue.take(&lane, 10).len(), 10);
        (0..40).for_each(|id| queue.push(&key(id), debt(100)));
        let batches = |queue: &Queue| Vec::from_iter(queue.iter().map(|(_, debt)| debt.batch));
        assert_eq!(batches(&queue), Vec::from_iter((10..40).chain([100; 10])));
        assert_eq!(queue.remove_rule(RuleId(1), &[key(11)]).map(|debt| debt.batch), Some(13));
        assert_eq!((queue.size_of(RuleId(0)), queue.size_of(RuleId(1))), (20, 1));
        assert_eq!(batches(&queue)[..3], [10, 11, 12]);
    }
}
