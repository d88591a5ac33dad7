//! The acknowledgement path: deliver, then save, then let the source forget.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::sync::watch;

use super::dispatch::Latest;
use crate::model::lock;
use crate::model::position::Position;
use crate::model::problem::Problem;
use crate::state::{Checkpoint, Store};
use crate::status::Live;

const INTERVAL: Duration = Duration::from_millis(500);
/// A large sketch is saved less often, to write no more than this to the store.
const BYTES_PER_SECOND: f64 = 2e6;
const MAX_INTERVAL: Duration = Duration::from_secs(30);
const MAX_CANDIDATES: usize = 1024;

pub struct Checkpointer<'a> {
    live: &'a Live,
    store: &'a dyn Store,
    latest: &'a Latest,
    acks: watch::Sender<Option<Position>>,
    /// Positions that can be acknowledged once their batch is delivered, oldest first.
    candidates: VecDeque<(u64, Position)>,
    delivered: Option<Position>,
    saved_version: u64,
}

impl<'a> Checkpointer<'a> {
    pub fn new(
        live: &'a Live,
        store: &'a dyn Store,
        latest: &'a Latest,
        acks: watch::Sender<Option<Position>>,
    ) -> Checkpointer<'a> {
        Checkpointer {
            live,
            store,
            latest,
            acks,
            candidates: VecDeque::new(),
            delivered: None,
            saved_version: 0,
        }
    }

    /// Saves at intervals, and a last time when `stop` is set. Its end closes the acknowledgements.
    pub async fn run(mut self, mut stop: watch::Receiver<bool>) -> Result<(), Problem> {
        let mut pause = INTERVAL;
        while tokio::time::timeout(pause, stop.changed()).await.is_err() {
            let saved = self.checkpoint().await;
            pause =
                Duration::from_secs_f64(*saved.as_ref().unwrap_or(&0) as f64 / BYTES_PER_SECOND)
                    .clamp(INTERVAL, MAX_INTERVAL);
            let mut tally = lock(&self.live.tally);
            if let Err(problem) = &saved
                && tally.store_problem.as_ref() != Some(problem)
            {
                tracing::error!("{}", problem.line());
            }
            tally.store_problem = saved.err();
        }
        self.checkpoint().await.map(drop)
    }

    /// The order of the reads matters: a batch is in the outboxes before it is `latest`, and in the
    /// sketch for its full time before it stops being owed.
    async fn checkpoint(&mut self) -> Result<usize, Problem> {
        if let Some(latest) = lock(self.latest).take() {
            self.candidates.truncate(MAX_CANDIDATES - 1);
            self.candidates.push_back(latest);
        }
        let owed = self.live.couriers.iter().filter_map(|courier| courier.owed()).min();
        while let Some((_, position)) =
            self.candidates.pop_front_if(|(batch, _)| owed.is_none_or(|owed| *batch < owed))
        {
            self.delivered = Some(position);
        }
        let sketch = &self.live.freshness.sketch;
        let (version, past) = (sketch.version(), self.live.freshness.past());
        // Until a position is delivered the old state must stay, as it tells the next start what was missed.
        let is_news = self.delivered.is_some()
            && (version != self.saved_version
                || past != *self.live.saved_past.borrow()
                || self.delivered != *self.acks.borrow());
        if !is_news && !self.store.is_shared() {
            return Ok(0);
        }
        let Live { freshness, rules, clock, .. } = self.live;
        let on_loss = || {
            tracing::warn!("the shared state was lost, so the sketch flags every key for max_ttl");
            freshness.handle_loss(rules, clock.now());
        };
        let bytes = self
            .store
            .save(Checkpoint {
                position: self.delivered.clone(),
                sketch,
                past,
                clock: *clock,
                on_loss: &on_loss,
            })
            .await?;
        self.saved_version = version;
        self.live.saved_past.send_replace(past);
        self.acks.send_replace(self.delivered.clone());
        lock(&self.live.tally).checkpoints += 1;
        Ok(bytes)
    }
}
