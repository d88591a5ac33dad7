//! One JSON object a line on standard output.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use async_trait::async_trait;

use super::event::Events;
use super::{Nodes, single};
use crate::config::Section;
use crate::delivery::{Call, Failure, Lane, Sink};
use crate::model::problem::Problem;
use crate::rules::Rules;

struct Stdout(Events);

pub fn read(section: &Section, rules: &Arc<Rules>) -> Option<Nodes> {
    single(Stdout(Events::read(section, rules)))
}

#[async_trait]
impl Sink for Stdout {
    fn lanes(&self) -> Vec<Lane> {
        vec![self.0.lane(8192)]
    }

    async fn send(&self, call: &Call) -> Result<(), Failure> {
        let mut lines = Vec::with_capacity(call.keys.len() * 64);
        for key in call.keys.iter() {
            self.0.write(key, &mut lines);
            lines.push(b'\n');
        }
        let write = move || {
            let mut out = io::stdout().lock();
            out.write_all(&lines).and_then(|()| out.flush())
        };
        let written =
            tokio::task::spawn_blocking(write).await.unwrap_or_else(|error| Err(error.into()));
        written.map_err(|error| {
            let problem = Problem::error(
                format!("cannot write to standard output: {error}"),
                "keep its reader running, or free some disk; unwritten keys are sent again",
            );
            if error.kind() == ErrorKind::BrokenPipe {
                Failure::Closed(problem)
            } else {
                Failure::Failed(problem)
            }
        })
    }

    async fn probe(&self) -> Result<(), Problem> {
        Ok(())
    }
}
