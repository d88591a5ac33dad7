//! Which cached entries were made from which keys and entries, as their fills said.

use foldhash::{HashMap, HashSet};

use crate::model::key::Key;
use crate::model::time::Moment;

#[derive(Default)]
pub struct Entries {
    /// Each entry's inputs, and when its last copy expires.
    nodes: HashMap<Key, (HashSet<Key>, Moment)>,
    dependents: HashMap<Key, HashSet<Key>>,
    links: usize,
}

impl Entries {
    pub fn links(&self) -> usize {
        self.links
    }

    pub fn expiry(&self, entry: &Key) -> Option<Moment> {
        self.nodes.get(entry).map(|(_, expiry)| *expiry)
    }

    /// Whether `entry` is one of `inputs`, or something that they were made from.
    pub fn would_cycle(&self, entry: &Key, inputs: &[Key]) -> bool {
        let (mut waiting, mut seen) = (vec![entry], HashSet::default());
        while let Some(key) = waiting.pop() {
            if inputs.contains(key) {
                return true;
            }
            waiting.extend(
                self.dependents.get(key).into_iter().flatten().filter(|next| seen.insert(*next)),
            );
        }
        false
    }

    /// Earlier inputs stay, as a copy that was made from them may still be cached.
    pub fn register(&mut self, entry: &Key, inputs: impl Iterator<Item = Key>, expiry: Moment) {
        let (known, until) = self.nodes.entry(entry.clone()).or_default();
        *until = expiry.max(*until);
        for input in inputs.filter(|input| known.insert(input.clone())) {
            self.dependents.entry(input).or_default().insert(entry.clone());
            self.links += 1;
        }
    }

    /// The entries that were made directly from `key`.
    pub fn dependents(&self, key: &Key) -> impl Iterator<Item = &Key> {
        self.dependents.get(key).into_iter().flatten()
    }

    pub fn forget_expired(&mut self, now: Moment) {
        for (entry, (inputs, _)) in self.nodes.extract_if(|_, (_, expiry)| *expiry <= now) {
            self.links -= inputs.len();
            for input in inputs {
                if self
                    .dependents
                    .get_mut(&input)
                    .is_some_and(|others| others.remove(&entry) && others.is_empty())
                {
                    self.dependents.remove(&input);
                }
            }
        }
    }
}
