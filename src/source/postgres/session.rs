//! Connects, decides where to resume, streams until something fails, and connects again.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use tokio::sync::{mpsc, watch};

use super::decode::Decoder;
use super::gate::Gate;
use super::requirements::missing_publication;
use super::server::{self, Server};
use super::view::View;
use super::watcher::{self, Observation};
use super::{Postgres, reader};
use crate::model::position::{Lsn, Position, WalPosition};
use crate::model::problem::{Problem, Problems, Severity};
use crate::model::time::{Moment, backoff};
use crate::pg::{Replication, Sql, StreamError};
use crate::source::{Feed, Resume};

const QUEUED_CHUNKS: usize = 16;
/// How long `--once` waits for a server that it has never reached.
const FIRST_CONTACT: Duration = Duration::from_secs(2);

/// What one session leaves to the next.
pub struct Progress {
    pub started: Moment,
    /// The daemon has been handed everything before this.
    position: Option<WalPosition>,
    /// Writes may have been missed, and the daemon has not been told yet.
    pub gap: bool,
    /// The sketch has lost its contents, and the daemon has not been told yet.
    pub history_lost: bool,
    state_was_lost: bool,
    has_streamed: bool,
    /// Sessions that have failed since the stream last advanced.
    failures: u32,
    /// How many of those ended in silence. A server that is busy decoding can be silent for long,
    /// so each doubles the deadline, or the same transaction would time out for ever.
    silences: u32,
}

impl Progress {
    pub fn handed_on(&mut self, position: WalPosition) {
        if self.position.as_ref().is_some_and(|old| position.lsn > old.lsn) {
            (self.failures, self.silences) = (0, 0);
        }
        self.position = Some(position);
        (self.gap, self.history_lost) = (false, false);
    }
}

pub async fn run(source: &Postgres, feed: Feed) -> Result<(), Problems> {
    let mut progress = Progress {
        started: feed.clock.now(),
        position: match &feed.resume {
            Resume::From(Position::Postgres(position)) => Some(position.clone()),
            _ => None,
        },
        gap: false,
        history_lost: false,
        state_was_lost: matches!(feed.resume, Resume::Lost),
        has_streamed: false,
        failures: 0,
        silences: 0,
    };
    let mut failing_since = progress.started;
    loop {
        let Err(Problems(problems)) = session(source, &feed, &mut progress).await else {
            return Ok(());
        };
        let now = feed.clock.now();
        if progress.failures == 0 {
            failing_since = now;
        }
        progress.failures += 1;
        let patience = if progress.has_streamed { source.database.timeout } else { FIRST_CONTACT };
        let needs_person = !progress.has_streamed
            && problems.iter().any(|problem| problem.severity == Severity::Error);
        if needs_person || (feed.once && now.since(failing_since) > patience) {
            return Err(Problems(problems));
        }
        problems
            .into_iter()
            .filter(Problem::is_error)
            .take(1)
            .for_each(|problem| feed.report_lost(problem));
        if tokio::time::timeout(backoff(progress.failures), feed.closed()).await.is_ok() {
            // The saved position stands in for the acknowledgement that cannot be sent.
            return Ok(());
        }
    }
}

async fn session(source: &Postgres, feed: &Feed, progress: &mut Progress) -> Result<(), Problems> {
    let deadline = source.database.timeout * (1 << progress.silences.min(6));
    let mut replication = Replication::connect(&source.database.address, deadline).await?;
    let sql = Sql::connect(replication.address(), source.database.timeout).await?;
    let watcher_sql = Sql::connect(replication.address(), source.database.timeout).await?;
    let server = Server::load(&sql, &source.slot).await?;
    let view = Arc::new(View::load(source, &feed.rules, &sql, server.major_version).await?);
    let mut problems = server.problems(source);
    if !progress.has_streamed {
        // Later on, a rule that breaks widens instead, and the others carry on.
        problems.extend(view.requirements.problems().into_iter().filter(Problem::is_error));
    }
    if view.schema.publication.is_none() {
        problems.push(missing_publication(&view.schema, Severity::Error));
    }
    Problems::refuse(problems)?;

    let stand_in = format!("purgeline_dry_run_{}_{}", std::process::id(), feed.clock.now().0);
    let slot = if feed.dry_run { &stand_in } else { &source.slot };
    let (position, confirmed) = if feed.dry_run {
        let lsn = replication
            .temporary_slot(
                slot,
                server.slot.filter(|real| !real.lost).map(|_| source.slot.as_str()),
            )
            .await?;
        (
            WalPosition {
                system_id: replication.system_id,
                timeline: replication.timeline,
                epoch: 0,
                lsn,
                tables: Arc::clone(&view.fingerprints),
            },
            lsn,
        )
    } else {
        resume(source, &sql, &replication, &server, &view, progress).await?
    };
    let (epoch, flushed) = (position.epoch, replication.flushed);
    let (mut frames, mut replies) =
        replication.stream(slot, &source.publication, position.lsn).await.map_err(Problem::from)?;
    tracing::info!(slot, from = %position.lsn, "streaming");
    progress.has_streamed = true;
    feed.report_streaming();

    let received = AtomicU64::new(position.lsn.0);
    let (chunk_sender, chunks) = mpsc::channel(QUEUED_CHUNKS);
    let (observer, observations) =
        watch::channel(Observation { view: Arc::clone(&view), marks: Vec::new(), flushed });
    let decoder = Decoder::new(view, source.max_transaction_rows);
    let report = async {
        let interval = (source.database.timeout / 4).min(Duration::from_secs(1));
        let last =
            reader::report(&mut replies, interval, feed.acks.clone(), epoch, confirmed, &received)
                .await?;
        server::await_slot(&sql, slot, |slot| slot.confirmed >= Some(last)).await
    };
    let ended: Result<_, StreamError> = tokio::select! {
        Err(error) = reader::read(&mut frames, decoder, deadline, observations.clone(), &received, chunk_sender) => Err(error),
        Err(problem) = Gate::new(source, feed, &sql, progress, position).run(chunks, observations.clone()) => Err(problem.into()),
        Err(problem) = watcher::run(source, feed, &watcher_sql, &observer) => Err(problem.into()),
        // A server that is shutting down waits until we acknowledge everything, or leave. It ends
        // ordinary connections first, and we take that as the sign to leave.
        problem = sql.closed() => Err(problem.into()),
        result = report => result.map_err(StreamError::from),
    };
    let _ = tokio::time::timeout(Duration::from_secs(1), replies.close()).await;
    drop(frames);
    let released = server::await_slot(&sql, slot, |slot| slot.active_pid.is_none());
    let Err(error) = ended else { return Ok(released.await.map(drop)?) };
    progress.silences += u32::from(error.is_silence());
    if error.is_dead_end() {
        tracing::error!(
            "the stream cannot get past this point, so the slot is replaced: {}",
            error.problem.cause
        );
        released.await?;
        server::drop_slot(&sql, slot).await?;
    }
    Err(error.problem.into())
}

/// Makes sure that there is a usable slot, and notes in `progress` whether anything was missed.
/// Gives the position to stream from, and the one that the slot has confirmed.
async fn resume(
    source: &Postgres,
    sql: &Sql,
    replication: &Replication,
    server: &Server,
    view: &View,
    progress: &mut Progress,
) -> Result<(WalPosition, Lsn), Problem> {
    if let Some(pid) = server.slot.as_ref().and_then(|slot| slot.active_pid) {
        return Err(Problem::outage(
            format!("slot {} is in use by server process {pid}", source.slot),
            "stop the other reader, or give each pipeline its own source.slot",
        ));
    }
    let confirmed = server.slot.as_ref().filter(|slot| !slot.lost).and_then(|slot| slot.confirmed);
    let gap = match (&progress.position, confirmed) {
        (None, None) if server.slot.is_none() && !progress.state_was_lost => None,
        (_, None) => Some("the slot was dropped or invalidated"),
        (None, Some(_)) => {
            tracing::warn!(
                "the slot exists but its state does not, so the sketch flags every key for max_ttl"
            );
            progress.history_lost = true;
            None
        }
        (Some(saved), _) if saved.system_id != replication.system_id => {
            Some("this is another database than before")
        }
        (Some(saved), _) if saved.timeline != replication.timeline => {
            Some("the server was promoted or restored")
        }
        (Some(saved), _) if saved.lsn > replication.flushed => {
            Some("the server's log is shorter than it was")
        }
        (Some(saved), Some(confirmed)) => {
            (confirmed > saved.lsn).then_some("the slot has moved past the saved state")
        }
    };
    if let Some(reason) = gap {
        tracing::warn!("writes may have been missed, so every rule is widened: {reason}");
        progress.gap = true;
    }
    // The slot comes first: whatever is written after the wide keys are sent must be in it.
    let confirmed = match confirmed {
        Some(confirmed) => confirmed,
        None => {
            server::drop_slot(sql, &source.slot).await?;
            server::create_slot(sql, &source.slot).await?
        }
    };
    let position = match &progress.position {
        Some(saved) if !progress.gap => saved.clone(),
        saved => WalPosition {
            system_id: replication.system_id,
            timeline: replication.timeline,
            epoch: saved.as_ref().map_or(0, |saved| saved.epoch.wrapping_add(1)),
            lsn: confirmed,
            tables: Arc::clone(&view.fingerprints),
        },
    };
    Ok((position, confirmed))
}
