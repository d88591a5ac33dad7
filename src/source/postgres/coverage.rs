//! Turns positions in the log into moments on our own clock, so that no two clocks are compared.

use crate::model::position::Lsn;
use crate::model::time::Moment;

const MAX_MARKS: usize = 1024;

/// Every write committed before `moment` lies before `position` in the log.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    pub moment: Moment,
    pub position: Lsn,
}

/// A lookup may find that the rows it needed have changed since; then its keys come with those later
/// changes, whose own lookups may do the same. So after lookups a moment is covered only once the
/// stream has gone round again, as often as the longest lookup has steps.
#[derive(Default)]
pub struct Coverage {
    /// Each with the rounds that it has gone.
    marks: Vec<(Mark, usize)>,
    /// Moments, with their rounds, that wait for a position read after some lookup.
    waiting: Vec<(Moment, usize, Moment)>,
    covered: Moment,
    last_lookup: Option<Moment>,
    rounds: usize,
}

impl Coverage {
    pub fn handle_mark(&mut self, mark: Mark) {
        if self.marks.len() >= MAX_MARKS {
            // Dropping a mark only makes the age coarser, never younger.
            self.marks = self.marks.iter().copied().step_by(2).collect();
        }
        self.marks.push((mark, 0));
        let ready = self.waiting.extract_if(.., |(.., lookup)| *lookup <= mark.moment);
        self.marks.extend(ready.map(|(moment, rounds, _)| (Mark { moment, ..mark }, rounds)));
    }

    pub fn handle_lookup(&mut self, depth: usize, now: Moment) {
        self.rounds = self.rounds.max(depth);
        self.last_lookup = Some(now);
    }

    /// The latest moment that is newly covered, now that the stream has passed `reached`.
    pub fn poll_covered(&mut self, reached: Lsn) -> Option<Moment> {
        let before = self.covered;
        let unsettled = self.last_lookup.filter(|&lookup| lookup >= before);
        for (mark, rounds) in self.marks.extract_if(.., |(mark, _)| mark.position <= reached) {
            match unsettled {
                Some(lookup) if rounds < self.rounds => {
                    self.waiting.push((mark.moment, rounds + 1, lookup))
                }
                _ => self.covered = self.covered.max(mark.moment),
            }
        }
        Some(self.covered).filter(|&covered| covered > before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mark(n: u64) -> Mark {
        Mark { moment: Moment(n), position: Lsn(n * 10) }
    }

    #[test]
    fn never_covers_a_moment_whose_position_is_ahead() {
        let mut coverage = Coverage::default();
        (1..=5000).for_each(|n| coverage.handle_mark(mark(n)));
        assert!(coverage.marks.len() <= MAX_MARKS);
        assert_eq!(coverage.poll_covered(Lsn(9)), None);
        assert!(coverage.poll_covered(Lsn(25_000)).unwrap() <= Moment(2500));
        assert_eq!(coverage.poll_covered(Lsn(50_000)), Some(Moment(5000)));
    }

    #[test]
    fn constant_lookups_delay_coverage_by_their_depth_and_no_more() {
        let mut coverage = Coverage::default();
        for n in 1..50 {
            coverage.handle_mark(mark(n * 10));
            coverage.handle_lookup(2, Moment(n * 10 + 1));
            assert_eq!(coverage.poll_covered(Lsn(n * 100)), (n > 2).then(|| Moment((n - 2) * 10)));
        }
    }
}
