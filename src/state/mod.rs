//! Keeps the sketch and the source's position across restarts.

mod file;
mod forgetful;
mod format;
mod redis;

use std::path::PathBuf;

use async_trait::async_trait;

use crate::config::Section;
use crate::freshness::Past;
use crate::model::position::Position;
use crate::model::problem::Problem;
use crate::model::time::Clock;
use crate::redis::Connection;
use crate::sketch::{Sketch, Snapshot};

pub use forgetful::Forgetful;

/// Everything up to `position` has been delivered, and `sketch` covers at least that much.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub position: Option<Position>,
    pub sketch: Snapshot,
    pub past: Past,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Loaded {
    Found(State),
    Missing,
    Corrupt,
}

/// What is to be saved. A shared store also merges into `sketch` what other instances have saved.
pub struct Checkpoint<'a> {
    pub position: Option<Position>,
    pub sketch: &'a Sketch,
    pub past: Past,
    pub clock: Clock,
    /// Called, before the save completes, if what other instances saved turns out to be lost.
    pub on_loss: &'a (dyn Fn() + Sync),
}

#[async_trait]
pub trait Store: Send + Sync {
    /// Whether several instances use the state at once.
    fn is_shared(&self) -> bool {
        false
    }

    /// Unless it is shared, makes this process the state's only writer until the store is dropped.
    async fn claim(&self) -> Result<(), Problem>;

    async fn load(&self) -> Result<Loaded, Problem>;

    /// Once this returns, the state survives a crash. Gives the number of bytes written.
    async fn save(&self, checkpoint: Checkpoint<'_>) -> Result<usize, Problem>;

    async fn remove(&self) -> Result<(), Problem>;

    /// Finds out whether saving could work, and changes nothing.
    async fn probe(&self) -> Result<(), Problem>;
}

pub fn read(section: &Section, pipeline: &str) -> Box<dyn Store> {
    if section.choice("type", &[("file", false), ("redis", true)]) == Some(true)
        && let Some(connection) = Connection::read(section)
    {
        return Box::new(redis::RedisStore::new(connection, pipeline, section.place("url")));
    }
    let folder: PathBuf =
        section.path("path").unwrap_or_else(|| section.beside_file("purgeline-state"));
    Box::new(file::FileStore::new(folder, pipeline, section.place("path")))
}
