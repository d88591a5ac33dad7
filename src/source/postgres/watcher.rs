//! Polls what the stream does not tell: how far the log reaches, and what DDL has done.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use tokio::sync::watch;

use super::Postgres;
use super::coverage::Mark;
use super::requirements::missing_publication;
use super::server::synchronous_hazard;
use super::view::View;
use crate::model::lock;
use crate::model::position::Lsn;
use crate::model::problem::{Problem, Severity};
use crate::pg::Sql;
use crate::source::Feed;

const INTERVAL: Duration = Duration::from_millis(250);

/// The latest that is known of the server.
#[derive(Clone)]
pub struct Observation {
    /// Was read after the marks' moments, so it shows any DDL that they claim to cover.
    pub view: Arc<View>,
    pub marks: Vec<Mark>,
    /// How far the log reached after the view was read.
    pub flushed: Lsn,
}

#[derive(Deserialize)]
struct Reading {
    snapshot: String,
    inserted: Lsn,
    flushed: Lsn,
    writer_delay_ms: u64,
    synchronous_standbys: String,
    retained_bytes: Option<u64>,
}

async fn read(sql: &Sql, slot: &str) -> Result<Reading, Problem> {
    const QUERY: &str = "SELECT json_build_object(
        'snapshot', pg_current_snapshot()::text,
        'inserted', pg_current_wal_insert_lsn() - '0/0',
        'flushed', pg_current_wal_flush_lsn() - '0/0',
        'writer_delay_ms', (extract(epoch FROM current_setting('wal_writer_delay')::interval) * 1000)::int8,
        'synchronous_standbys', current_setting('synchronous_standby_names'),
        'retained_bytes', (SELECT greatest(pg_current_wal_insert_lsn() - restart_lsn, 0) FROM pg_replication_slots WHERE slot_name = $1))::text";
    sql.json(QUERY, &[&slot]).await
}

pub async fn run(
    source: &Postgres,
    feed: &Feed,
    sql: &Sql,
    observations: &watch::Sender<Observation>,
) -> Result<Infallible, Problem> {
    let mut view = Arc::clone(&observations.borrow().view);
    let mut last_snapshot = String::new();
    report_broken(feed, &view);
    loop {
        let moment = feed.clock.now();
        let reading = read(sql, &source.slot).await?;
        if let Some(hazard) =
            synchronous_hazard(&reading.synchronous_standbys, &source.database.address)
        {
            return Err(hazard);
        }
        lock(&feed.health).retained_bytes = reading.retained_bytes;
        let mut flushed = reading.flushed;
        // The catalog can have changed only if some transaction has finished.
        if reading.snapshot != last_snapshot
            && let Some(changed) = view.reload(source, &feed.rules, sql).await?
        {
            view = Arc::new(changed);
            flushed = read(sql, &source.slot).await?.flushed;
            report_broken(feed, &view);
        }
        last_snapshot = reading.snapshot;
        // An asynchronous commit is visible before it is flushed, so only the insert position is sure
        // to be past it. But the stream may not get that far for many seconds, if the log ends in
        // records that nobody flushes. Postgres flushes every commit within three writer delays.
        let marks = vec![
            Mark {
                moment: moment - Duration::from_millis(reading.writer_delay_ms.saturating_mul(3)),
                position: reading.flushed,
            },
            Mark { moment, position: reading.inserted },
        ];
        observations.send_replace(Observation { view: Arc::clone(&view), marks, flushed });
        // With thousands of partitions the catalog is slow to read; never keep a backend busy for it.
        tokio::time::sleep((feed.clock.now().since(moment) * 10).clamp(INTERVAL, INTERVAL * 8))
            .await;
    }
}

fn report_broken(feed: &Feed, view: &View) {
    let unpublished = view
        .schema
        .publication
        .is_none()
        .then(|| missing_publication(&view.schema, Severity::Error));
    let broken: Vec<Problem> = view
        .requirements
        .problems()
        .into_iter()
        .filter(Problem::is_error)
        .chain(unpublished)
        .collect();
    let mut health = lock(&feed.health);
    for problem in broken.iter().filter(|problem| !health.broken.contains(problem)) {
        tracing::error!("{}", problem.line());
    }
    health.broken = broken;
}
