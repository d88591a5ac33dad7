//! Works out the moment before which every commit has been purged from every cache, second purges included.

use std::collections::VecDeque;
use std::time::Duration;

use crate::model::time::Moment;

const MAX_MARKS: usize = 1024;
/// Finding what is still owed takes a pass over every outbox.
const INTERVAL: Duration = Duration::from_millis(200);

pub struct Settling {
    /// Batches, oldest first, each with the moment that it and those before it cover.
    marks: VecDeque<(u64, Moment)>,
    next: Moment,
    /// What an earlier term covered. Its undelivered keys are in no outbox until they are read again.
    inherited: Moment,
}

impl Settling {
    pub fn new(inherited: Moment) -> Settling {
        Settling { marks: VecDeque::new(), next: Moment::default(), inherited }
    }

    /// `batch` is in every outbox. Gives a newly settled moment, asking for the earliest batch `owed` if need be.
    pub fn handle_batch(
        &mut self,
        batch: u64,
        covered: Moment,
        now: Moment,
        owed: impl FnOnce() -> Option<u64>,
    ) -> Option<Moment> {
        if now < self.next || covered <= self.inherited {
            return None;
        }
        self.next = now + INTERVAL;
        self.marks.truncate(MAX_MARKS - 1);
        self.marks.push_back((batch, covered));
        let owed = owed().unwrap_or(u64::MAX);
        let delivered = std::iter::from_fn(|| self.marks.pop_front_if(|(batch, _)| *batch < owed));
        delivered.last().map(|(_, moment)| moment)
    }
}
