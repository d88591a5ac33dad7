//! Reads TOML files and collects every problem in them, each with its line.
//!
//! This module knows no setting by name: each stage takes its own from a [`Section`].

mod section;
mod text;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use toml::de::DeTable;

use crate::model::problem::{Place, Problem, Problems};
pub use section::Section;
pub use text::Secret;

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

/// Hands the file at `path` to `build`. Fails only if the file is no TOML at all; otherwise it gives
/// what could be built beside the problems found, so that `check` can go on to the servers.
pub fn read_file<T>(
    path: &Path,
    build: impl FnOnce(&Section) -> T,
) -> Result<(T, Vec<Problem>), Problems> {
    let whole = Place { file: path.display().to_string().into(), line: 0 };
    let text = text::read(path).map_err(|problem| problem.at(&whole))?;
    read_text(&text, path, build)
}

/// As [`read_file`], for text that stands at `path`.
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
        return Err(Problems(problems));
    }
    let built = build(&Section::root(&document, table.get_ref()));
    let mut problems = document.problems.take();
    problems.sort_by_key(|problem| problem.place.as_ref().map(|place| place.line));
    Ok((built, problems))
}
