//! What goes to standard error: lines for people, or JSON.

use std::io::{IsTerminal, Write};
use std::sync::OnceLock;

use tracing_subscriber::EnvFilter;

use crate::model::problem::Problem;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

static FORMAT: OnceLock<Format> = OnceLock::new();

pub fn start(format: Format) {
    let level = std::env::var("PURGELINE_LOG").unwrap_or_else(|_| "info".into());
    let builder = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(format!("warn,purgeline={level}")))
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match FORMAT.get_or_init(|| format) {
        Format::Text => builder.with_ansi(std::io::stderr().is_terminal()).init(),
        Format::Json => builder.json().flatten_event(true).init(),
    }
}

pub fn complain(problems: &[Problem]) {
    for problem in problems {
        let Problem { cause, remedy: fix, place, .. } = problem;
        let (file, line) = (
            place.as_ref().map(|place| &*place.file),
            place.as_ref().map(|place| place.line).filter(|line| *line > 0),
        );
        match FORMAT.get() {
            Some(Format::Json) if problem.is_error() => tracing::error!(file, line, fix, "{cause}"),
            Some(Format::Json) => tracing::warn!(file, line, fix, "{cause}"),
            _ => drop(writeln!(std::io::stderr(), "{problem}")),
        }
    }
}
