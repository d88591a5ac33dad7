//! Coverage of a source that is read in parts, perhaps by several processes.

use std::collections::BTreeMap;

use super::time::Moment;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parts {
    /// The source had no other parts at this moment.
    pub listed: Moment,
    /// For each part, the moment up to which its writes are in the sketch.
    pub covered: BTreeMap<String, Moment>,
}

impl Parts {
    /// Takes the source's latest list of parts, and what it has covered of them.
    pub fn handle_listing(&mut self, listing: Parts) {
        let earlier = std::mem::replace(self, listing);
        self.merge(&earlier.covered);
    }

    /// Notes coverage whose keys are in the sketch by now.
    pub fn merge(&mut self, other: &BTreeMap<String, Moment>) {
        for (name, covered) in &mut self.covered {
            *covered = other.get(name).map_or(*covered, |other| *other.max(covered));
        }
    }

    /// That of the slowest part.
    pub fn moment(&self) -> Moment {
        self.covered.values().copied().fold(self.listed, Moment::min)
    }
}
