//! For `run --dry-run`: has a sink's limits and spelling, and prints its calls instead of making them.

use std::io::Write;

use std::sync::Arc;

use async_trait::async_trait;

use crate::delivery::{Call, Destination, Failure, Lane, Rate, Sink};
use crate::model::key::Form;
use crate::model::problem::Problem;

struct Rehearsal {
    name: String,
    sink: Arc<dyn Sink>,
}

pub fn rehearse(destination: Destination) -> Destination {
    Destination {
        sink: Arc::new(Rehearsal { name: destination.name.clone(), sink: destination.sink }),
        ..destination
    }
}

#[async_trait]
impl Sink for Rehearsal {
    fn lanes(&self) -> Vec<Lane> {
        self.sink.lanes()
    }

    fn rates(&self) -> Vec<Rate> {
        self.sink.rates()
    }

    async fn send(&self, call: &Call) -> Result<(), Failure> {
        let items: Vec<Option<String>> = call
            .keys
            .iter()
            .map(|key| {
                self.sink
                    .spell(key)
                    .filter(|_| key.form != Form::Everything)
                    .or(Some("everything".into()))
            })
            .collect();
        let line = serde_json::json!({ "sink": self.name, if call.keys.iter().any(|key| key.form == Form::Update) { "would_update" } else { "would_send" }: items });
        writeln!(std::io::stdout(), "{line}").map_err(|error| {
            Failure::Closed(Problem::error(
                format!("cannot write to standard output: {error}"),
                "keep its reader running",
            ))
        })
    }

    async fn probe(&self) -> Result<(), Problem> {
        Ok(())
    }
}
