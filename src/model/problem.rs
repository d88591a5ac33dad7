//! What went wrong, where, and what to do about it.

use std::fmt;
use std::sync::Arc;

/// A line of a file that the user wrote. Line 0 stands for the whole file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub file: Arc<str>,
    pub line: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Warning,
    /// An error that may pass unaided, such as a server that is down.
    Outage,
    /// An error that needs a person.
    Error,
}

/// The one error type that users see. Its text must hold no secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub severity: Severity,
    pub place: Option<Place>,
    pub cause: String,
    pub remedy: String,
}

impl Problem {
    pub fn error(cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
        Problem {
            severity: Severity::Error,
            place: None,
            cause: cause.into(),
            remedy: remedy.into(),
        }
    }

    pub fn outage(cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
        Problem { severity: Severity::Outage, ..Problem::error(cause, remedy) }
    }

    pub fn warning(cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
        Problem { severity: Severity::Warning, ..Problem::error(cause, remedy) }
    }

    /// Gives the problem a place, unless it has one.
    pub fn at(mut self, place: &Place) -> Problem {
        self.place.get_or_insert_with(|| place.clone());
        self
    }

    /// Says which part of the pipeline the problem is about.
    pub fn about(mut self, subject: impl fmt::Display) -> Problem {
        self.cause = format!("{subject}: {}", self.cause);
        self
    }

    pub fn is_error(&self) -> bool {
        self.severity != Severity::Warning
    }

    /// The form for logs and status pages.
    pub fn line(&self) -> String {
        format!("{}. Fix: {}", self.cause, self.remedy)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Some(Place { file, line: 0 }) => write!(f, "{file}: ")?,
            Some(Place { file, line }) => write!(f, "{file}:{line}: ")?,
            None => {}
        }
        let label = if self.is_error() { "error" } else { "warning" };
        write!(f, "{label}: {}\n  fix: {}", self.cause, self.remedy)
    }
}

/// Every problem that stops a command.
#[derive(Debug, Default)]
pub struct Problems(pub Vec<Problem>);

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Problems {
        Problems(vec![problem])
    }
}

impl Problems {
    /// Fails if any of `problems` is an error, and otherwise hands the warnings back.
    pub fn refuse(problems: Vec<Problem>) -> Result<Vec<Problem>, Problems> {
        if problems.iter().any(Problem::is_error) { Err(Problems(problems)) } else { Ok(problems) }
    }
}

/// An error's text followed by that of its causes.
pub fn chain(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// A remedy for a name that is not among `known`: the nearest one, or else the list.
pub fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let distance = |other: &str| strsim::osa_distance(&name.to_lowercase(), &other.to_lowercase());
    match known.iter().min_by_key(|other| distance(other)) {
        Some(nearest) if distance(nearest) <= name.len().div_ceil(3) => {
            format!("did you mean `{nearest}`?")
        }
        Some(_) => format!("use one of: {}", known.join(", ")),
        None => "remove it".into(),
    }
}
