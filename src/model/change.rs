//! A changed row, the same from every source.

use std::borrow::Cow;

/// One column of a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cell<'a> {
    Null,
    /// The value as Postgres prints it, or its canonical text.
    Text(Cow<'a, str>),
    /// The source did not say. This is not NULL.
    Unknown,
    /// The source did not say, but the update left the value alone.
    Unchanged,
}

/// The row before and after a write. An insert has no `old`, a delete no `new`. Cells stand in
/// the order of the catalog's columns; a source fills those that rules read.
#[derive(Clone, Copy, Debug)]
pub struct Change<'a> {
    pub old: Option<&'a [Cell<'a>]>,
    pub new: Option<&'a [Cell<'a>]>,
}

impl<'a> Change<'a> {
    pub fn rows(&self) -> impl Iterator<Item = &'a [Cell<'a>]> + use<'a> {
        self.old.into_iter().chain(self.new)
    }
}
