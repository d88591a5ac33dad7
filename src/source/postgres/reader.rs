//! Reads the stream into chunks, and keeps the server informed.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::decode::{Chunk, Decoder};
use super::watcher::Observation;
use crate::model::position::{Lsn, Position};
use crate::model::problem::Problem;
use crate::pg::{Frame, Frames, Replies, StreamError};
use crate::source::MAX_BATCH_KEYS;

const MAX_RELATIONS: usize = 100_000;
/// When this far behind, fewer and larger reads cost both sides less than prompt ones.
const BEHIND_BYTES: u64 = 4 << 20;
const LARGE_READ_BYTES: usize = 48 << 10;

/// The deadline runs only while we wait for the server, not while the pipeline holds us back.
pub async fn read(
    frames: &mut Frames,
    mut decoder: Decoder,
    deadline: Duration,
    observations: watch::Receiver<Observation>,
    received: &AtomicU64,
    chunks: mpsc::Sender<Chunk>,
) -> Result<Infallible, StreamError> {
    let mut last_read = usize::MAX;
    loop {
        let flushed = {
            let observation = observations.borrow();
            decoder.handle_view(&observation.view);
            observation.flushed
        };
        while decoder.size() < MAX_BATCH_KEYS
            && let Some(frame) = frames.next()?
        {
            match frame {
                Frame::Data(message) => decoder.handle_message(&message),
                Frame::Keepalive(position) => decoder.handle_keepalive(position),
            }
        }
        if decoder.has_diverged {
            return Err(StreamError::divergence());
        }
        let is_full = decoder.size() >= MAX_BATCH_KEYS;
        let chunk = decoder.take();
        let before = received.fetch_max(chunk.reached.0, Relaxed);
        if chunk.reached.0 > before || !chunk.xids.is_empty() || !chunk.stale.wide.is_empty() {
            // The gate keeps its end for as long as the session lasts.
            let _ = chunks.send(chunk).await;
        }
        if decoder.relations() > MAX_RELATIONS {
            return Err(Problem::outage(
                "the stream has named over 100,000 relations",
                "publish only the watched tables",
            )
            .into());
        }
        if !is_full {
            if last_read < LARGE_READ_BYTES
                && flushed.0.saturating_sub(received.load(Relaxed)) > BEHIND_BYTES
            {
                // The server sends each message by itself. Sleeping in the runtime would still wake for each.
                std::thread::sleep(Duration::from_millis(1));
                tokio::task::yield_now().await;
            }
            last_read = timeout(deadline, frames.fill())
                .await
                .map_err(|_| StreamError::silence(frames, deadline))??;
        }
    }
}

/// Reports at every `interval` and every acknowledgement, however stuck the reader is. When no more
/// acknowledgements will come, gives the last.
pub async fn report(
    replies: &mut Replies,
    interval: Duration,
    mut acks: watch::Receiver<Option<Position>>,
    epoch: u64,
    mut acknowledged: Lsn,
    received: &AtomicU64,
) -> Result<Lsn, Problem> {
    let mut closed = false;
    loop {
        if let Some(Position::Postgres(position)) = &*acks.borrow_and_update()
            && position.epoch == epoch
        {
            // What an earlier stream read counts only once this one has found it again.
            acknowledged = acknowledged.max(position.lsn.min(Lsn(received.load(Relaxed))));
        }
        replies.report(Lsn(received.load(Relaxed)), acknowledged).await?;
        if closed {
            return Ok(acknowledged);
        }
        closed = matches!(timeout(interval, acks.changed()).await, Ok(Err(_)));
    }
}
