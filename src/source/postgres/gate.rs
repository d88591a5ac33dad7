//! Hands chunks on as batches, in order, once a reader would see their writes.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};

use super::Postgres;
use super::coverage::Coverage;
use super::decode::Chunk;
use super::lookup::Lookups;
use super::session::Progress;
use super::visibility::{Replica, Snapshot};
use super::watcher::Observation;
use crate::model::lock;
use crate::model::position::{Position, WalPosition};
use crate::model::problem::Problem;
use crate::pg::Sql;
use crate::rules::Cause;
use crate::source::{Batch, Feed};

/// A shorter hold is not worth telling anyone about.
const NOTABLE_HOLD: Duration = Duration::from_secs(2);

pub struct Gate<'a> {
    feed: &'a Feed,
    sql: &'a Sql,
    progress: &'a mut Progress,
    position: WalPosition,
    replicas: Vec<Replica<'a>>,
    snapshot: Option<Snapshot>,
    coverage: Coverage,
    lookups: Lookups<'a>,
    /// Published relations that exist and that no rule watches. The reader bounds their number.
    unwatched: BTreeSet<u32>,
}

impl<'a> Gate<'a> {
    pub fn new(
        source: &'a Postgres,
        feed: &'a Feed,
        sql: &'a Sql,
        progress: &'a mut Progress,
        position: WalPosition,
    ) -> Gate<'a> {
        let replicas =
            source.replicas.iter().map(|address| Replica::new(address, source)).collect();
        Gate {
            feed,
            sql,
            progress,
            position,
            replicas,
            snapshot: None,
            coverage: Coverage::default(),
            lookups: Lookups::new(&sql.address, source.timeout),
            unwatched: BTreeSet::new(),
        }
    }

    pub async fn run(
        mut self,
        mut chunks: mpsc::Receiver<Chunk>,
        mut observations: watch::Receiver<Observation>,
    ) -> Result<Infallible, Problem> {
        // The first batch must be the one that answers a gap.
        observations.mark_changed();
        loop {
            let (mut chunk, observed) = tokio::select! {
                biased;
                Ok(()) = observations.changed() => (Chunk::default(), true),
                Some(chunk) = chunks.recv() => (chunk, false),
            };
            let mut batch = Batch::default();
            if observed {
                let observation = observations.borrow_and_update().clone();
                self.observe(observation, &mut chunk, &mut batch);
            }
            self.hold(&chunk).await?;
            if let Some(depth) = chunk.stale.lookups.iter().map(|lookup| lookup.plan.depth()).max()
            {
                self.lookups.resolve(&self.feed.rules, &mut chunk.stale).await;
                self.coverage.handle_lookup(depth, self.feed.clock.now());
            }
            let view = Arc::clone(&observations.borrow().view);
            if !view.partitioned.is_empty() && self.any_vanished(&chunk.strangers).await? {
                chunk.stale.widen_all(view.partitioned.iter().copied(), Cause::Schema);
            }
            self.position.lsn = self.position.lsn.max(chunk.reached);
            batch.covers = self.coverage.poll_covered(self.position.lsn);
            batch.caught_up = batch.covers >= Some(self.progress.started);
            batch.position = Some(Position::Postgres(self.position.clone()));
            batch.stale = chunk.stale;
            if self.feed.batches.send(batch).await.is_err() {
                // The daemon is draining, and the session lives on to pass its last acknowledgement.
                return std::future::pending().await;
            }
            self.progress.handed_on(self.position.clone());
        }
    }

    fn observe(
        &mut self,
        Observation { view, marks, flushed }: Observation,
        chunk: &mut Chunk,
        batch: &mut Batch,
    ) {
        if self.progress.gap {
            chunk.stale.widen_all(self.feed.rules.iter().map(|rule| rule.id), Cause::Gap);
        }
        if !Arc::ptr_eq(&view.fingerprints, &self.position.tables) {
            chunk.stale.widen_all(view.altered_since(&self.position.tables), Cause::Schema);
            self.position.tables = Arc::clone(&view.fingerprints);
        }
        if !chunk.stale.wide.is_empty() {
            chunk.replay = flushed;
        }
        batch.history_lost = self.progress.gap || self.progress.history_lost;
        batch.blind = view.requirements.blind.clone();
        marks.into_iter().for_each(|mark| self.coverage.handle_mark(mark));
    }

    async fn hold(&mut self, chunk: &Chunk) -> Result<(), Problem> {
        let started = self.feed.clock.now();
        let mut reported = None;
        while let Some(obstacle) = self.obstacle(chunk).await? {
            let held = self.feed.clock.now().since(started);
            if held >= NOTABLE_HOLD && reported.as_ref() != Some(&obstacle) {
                tracing::warn!("{}", obstacle.line());
                lock(&self.feed.health).obstacle = Some(obstacle.clone());
                reported = Some(obstacle);
            }
            // Mostly a commit becomes visible within a round trip, so the first retries are immediate.
            if held > Duration::from_millis(1) {
                tokio::time::sleep((held / 4).min(Duration::from_millis(100))).await;
            }
        }
        if reported.is_some() {
            lock(&self.feed.health).obstacle = None;
        }
        Ok(())
    }

    /// One snapshot serves every chunk that was read before it, so a backlog costs no queries.
    async fn obstacle(&mut self, chunk: &Chunk) -> Result<Option<Problem>, Problem> {
        let visible = |snapshot: &Option<Snapshot>| {
            chunk
                .xids
                .iter()
                .all(|&xid| snapshot.as_ref().is_some_and(|snapshot| snapshot.sees(xid)))
        };
        if !visible(&self.snapshot) {
            self.snapshot = Some(Snapshot::take(self.sql).await?);
            if !visible(&self.snapshot) {
                return Ok(Some(Problem::outage(
                    "purges are waiting for a commit that other connections cannot see yet",
                    "check the standbys named in synchronous_standby_names",
                )));
            }
        }
        for replica in &mut self.replicas {
            if let Err(obstacle) = replica.has_replayed(chunk.replay).await {
                return Ok(Some(obstacle));
            }
        }
        Ok(None)
    }

    /// A relation that is gone may have been a partition that came and went between two readings
    /// of the catalog. One that still exists is, or will be, accounted for by the watcher.
    async fn any_vanished(&mut self, strangers: &BTreeSet<u32>) -> Result<bool, Problem> {
        let unknown: Vec<u32> = strangers.difference(&self.unwatched).copied().collect();
        if unknown.is_empty() {
            return Ok(false);
        }
        let existing: Vec<u32> = self
            .sql
            .value("SELECT array_agg(oid) FROM pg_class WHERE oid = ANY($1)", &[&unknown])
            .await?
            .unwrap_or_default();
        self.unwatched.extend(&existing);
        Ok(existing.len() < unknown.len())
    }
}
