//! For `run --dry-run`: a store that holds nothing, so that the real state stays as it is.

use async_trait::async_trait;

use super::{Checkpoint, Loaded, Store};
use crate::model::problem::Problem;

pub struct Forgetful;

#[async_trait]
impl Store for Forgetful {
    async fn claim(&self) -> Result<(), Problem> {
        Ok(())
    }

    async fn load(&self) -> Result<Loaded, Problem> {
        Ok(Loaded::Missing)
    }

    async fn save(&self, _: Checkpoint<'_>) -> Result<usize, Problem> {
        Ok(0)
    }

    async fn remove(&self) -> Result<(), Problem> {
        Ok(())
    }

    async fn probe(&self) -> Result<(), Problem> {
        Ok(())
    }
}
