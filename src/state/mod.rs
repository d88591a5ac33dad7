//! Keeps the sketch and the source's position across restarts.

mod file;
mod format;

use std::path::PathBuf;

use async_trait::async_trait;

use crate::config::Section;
use crate::model::position::Position;
use crate::model::problem::Problem;
use crate::sketch::Snapshot;

/// Everything up to `position` has been delivered, and `sketch` covers at least that much.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub position: Option<Position>,
    pub sketch: Snapshot,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Loaded {
    Found(State),
    Missing,
    Corrupt,
}

#[async_trait]
pub trait Store: Send + Sync {
    /// Makes this process the state's only writer, until the store is dropped.
    async fn claim(&self) -> Result<(), Problem>;

    async fn load(&self) -> Result<Loaded, Problem>;

    /// Once this returns, the state survives a crash. Gives the number of bytes written.
    async fn save(&self, state: State) -> Result<usize, Problem>;

    async fn remove(&self) -> Result<(), Problem>;

    /// Finds out whether saving could work, and changes nothing.
    async fn probe(&self) -> Result<(), Problem>;
}

pub fn read(section: &Section, pipeline: &str) -> Box<dyn Store> {
    section.choice("type", &[("file", ())]);
    let folder: PathBuf =
        section.path("path").unwrap_or_else(|| section.beside_file("purgeline-state"));
    Box::new(file::FileStore::new(folder, pipeline, section.place("path")))
}
