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

#[derive(Default)]
pub struct Coverage {
    marks: Vec<Mark>,
}

impl Coverage {
    pub fn handle_mark(&mut self, mark: Mark) {
        if self.marks.len() >= MAX_MARKS {
            // Dropping a mark only makes the age coarser, never younger.
            self.marks = self.marks.iter().copied().step_by(2).collect();
        }
        self.marks.push(mark);
    }

    /// The latest moment that is newly covered, now that the stream has passed `reached`.
    pub fn poll_covered(&mut self, reached: Lsn) -> Option<Moment> {
        self.marks.extract_if(.., |mark| mark.position <= reached).map(|mark| mark.moment).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn never_covers_a_moment_whose_position_is_ahead() {
        let mut coverage = Coverage::default();
        (1..=5000)
            .for_each(|n| coverage.handle_mark(Mark { moment: Moment(n), position: Lsn(n * 10) }));
        assert!(coverage.marks.len() <= MAX_MARKS);
        assert_eq!(coverage.poll_covered(Lsn(9)), None);
        assert!(coverage.poll_covered(Lsn(25_000)).unwrap() <= Moment(2500));
        assert_eq!(coverage.poll_covered(Lsn(50_000)), Some(Moment(5000)));
    }
}
