//! Reads TOML files and collects every problem in them, each with its line.
//!
//! This module knows no setting by name: each stage takes its own from a [`Section`].

mod changes;
mod section;
mod text;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use toml::de::DeTable;

use crate::model::problem::{Place, Problem, Problems};
pub use section::Section;
pub use text::{Secret, duration};

/// The file being read, and what is wrong with it so far.
struct Document {
    whole: Place,
    folder: PathBuf,
    line_starts: Vec<usize>,
    problems: RefCell<Vec<Problem>>,
}

impl Document {
    fn place(&self, offset: usize) -> Place {
        Place {
            line: self.line_starts.partition_point(|&start| start <= offset),
            ..self.whole.clone()
        }
    }
}

/// A file's text, however it was saved.
pub fn read(path: &Path) -> Result<String, Problem> {
    text::read(path)
        .map_err(|problem| problem.at(&Place { file: path.display().to_string().into(), line: 0 }))
}

/// As [`read_text`], for a file with `changes` of the form `KEY=VALUE`. With any, problems have no line.
pub fn read_changed<T>(
    path: &Path,
    changes: &[String],
    build: impl FnOnce(&Section) -> T,
) -> Result<(T, Vec<Problem>), Problems> {
    let (whole, text) = (Place { file: path.display().to_string().into(), line: 0 }, read(path)?);
    if changes.is_empty() {
        return read_text(&text, path, build);
    }
    read_text(&text, path, |file| file.ignore_rest())?;
    let (built, problems) = read_text(&changes::apply(&text, changes)?, path, build)?;
    Ok((
        built,
        problems
            .into_iter()
            .map(|problem| Problem { place: Some(whole.clone()), ..problem })
            .collect(),
    ))
}

/// The same with no file.
pub fn read_changes<T>(
    changes: &[String],
    build: impl FnOnce(&Section) -> T,
) -> Result<(T, Vec<Problem>), Problems> {
    let (built, problems) = read_text(&changes::apply("", changes)?, Path::new(""), build)?;
    Ok((built, problems.into_iter().map(|problem| Problem { place: None, ..problem }).collect()))
}

/// Hands the text of the file at `path` to `build`. Fails only if it is no TOML at all; otherwise it gives
/// what could be built beside the problems found, so that `check` can go on to the servers.
pub fn read_text<T>(
    text: &str,
    path: &Path,
    build: impl FnOnce(&Section) -> T,
) -> Result<(T, Vec<Problem>), Problems> {
    let document = Document {
        whole: Place { file: path.display().to_string().into(), line: 0 },
        folder: path.parent().map(Path::to_owned).unwrap_or_default(),
        line_starts: std::iter::once(0)
            .chain(text.match_indices('\n').map(|(at, _)| at + 1))
            .collect(),
        problems: RefCell::default(),
    };
    let (table, errors) = DeTable::parse_recoverable(text);
    if !errors.is_empty() {
        // The parser's own rendering quotes the line, which may hold a password.
        let mut problems: Vec<Problem> = errors
            .iter()
            .map(|error| {
                Problem::error(
                    format!("this is not valid TOML: {}", error.message()),
                    "correct the line; text goes in straight quotes, and each key appears once",
                )
                .at(&document.place(error.span().map_or(0, |span| span.start)))
            })
            .collect();
        problems.sort_by_key(|problem| problem.place.as_ref().map(|place| place.line));
        problems.dedup_by(|a, b| a.place == b.place);
        // A file of another kind has one on every line.
        problems.truncate(10);
        return Err(Problems(problems));
    }
    let built = build(&Section::root(&document, table.get_ref()));
    let mut problems = document.problems.take();
    problems.sort_by_key(|problem| problem.place.as_ref().map(|place| place.line));
    problems.dedup();
    Ok((built, problems))
}
