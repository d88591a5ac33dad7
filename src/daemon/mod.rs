//! Wires the stages together, and stops them in order.

mod checkpoint;
mod dispatch;
mod settling;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::cache::Cache;
use crate::delivery::Courier;
use crate::freshness::Freshness;
use crate::model::lock;
use crate::model::problem::{Problem, Problems};
use crate::model::time::Clock;
use crate::pipeline::Pipeline;
use crate::rules::Rules;
use crate::sketch::Sketch;
use crate::source::{Feed, Resume};
use crate::state::{Checkpoint, Forgetful, Loaded, Store};
use crate::status::{Live, Tally};
use crate::{http, proxy, sink};
use checkpoint::Checkpointer;
use dispatch::Latest;

const QUEUED_BATCHES: usize = 4;
/// How long the source gets to pass on the last acknowledgement.
const FAREWELL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct Mode {
    pub once: bool,
    pub dry_run: bool,
}

/// Runs until a signal comes or, with `once`, until all that the source held is delivered.
pub async fn run(mut pipeline: Pipeline, Mode { once, dry_run }: Mode) -> Result<(), Problems> {
    if dry_run {
        pipeline.store = Box::new(Forgetful);
        pipeline.destinations = pipeline
            .destinations
            .into_iter()
            .map(|(place, destination)| (place, sink::rehearse(destination)))
            .collect();
    }
    let Pipeline {
        name,
        source,
        rules,
        freshness,
        sketch,
        destinations,
        store,
        server,
        hits,
        proxy,
    } = pipeline;
    let mut signals = Signals::install()?;
    // The usual soft limit is lower than the listeners' own, and visitors must not use up the pipeline's files.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let clock = Clock::start();
    let freshness = Arc::new(Freshness::new(
        freshness,
        Arc::clone(&rules),
        Sketch::new(sketch, &rules),
        clock.now(),
    ));
    let resume = restore(&*store, &freshness, &rules, &clock).await?;
    let courier = |(_, destination)| {
        Arc::new(Courier::new(destination, Arc::clone(&rules), Arc::clone(&freshness), clock))
    };
    let live = Arc::new(Live {
        name,
        clock,
        started: clock.now(),
        max_lag: server.max_lag,
        couriers: destinations.into_iter().map(courier).collect(),
        source: Arc::default(),
        saved_past: watch::Sender::default(),
        settled: Default::default(),
        cache: Mutex::new(Cache::new(proxy.as_ref().map_or(0, |proxy| proxy.cache_bytes))),
        requests: proxy.as_ref().map(|_| Default::default()),
        tally: Mutex::new(Tally { keys: vec![0; rules.all().count()], ..Tally::default() }),
        rules: Arc::clone(&rules),
        freshness,
    });

    // None of these ends, unless the daemon must.
    let mut services = JoinSet::new();
    if !once && !dry_run {
        services.spawn(http::bind(&server, Arc::clone(&live)).await?);
        if let Some(settings) = proxy {
            services.spawn(proxy::bind(settings, Arc::clone(&live)).await?);
        }
    }
    if let Some(follow) = hits.filter(|_| !once && !dry_run) {
        let live = Arc::clone(&live);
        services.spawn_blocking(move || follow(live));
    }
    if live.freshness.settings.cate.is_some() {
        services.spawn(watch_strain(Arc::clone(&live)));
    }
    for courier in live.couriers.clone() {
        services.spawn(async move { courier.run().await });
    }

    let (batch_sender, batches) = mpsc::channel(QUEUED_BATCHES);
    let (ack_sender, acks) = watch::channel(None);
    let feed = Feed {
        rules,
        clock,
        resume,
        once,
        dry_run,
        shares_state: store.is_shared(),
        batches: batch_sender,
        acks,
        health: Arc::clone(&live.source),
    };
    let mut reading = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime
            .map_err(|error| {
                Problem::error(
                    format!("cannot start the source: {error}"),
                    "raise the limit on open files",
                )
            })?
            .block_on(source.run(feed))
    });

    let latest = Latest::default();
    let checkpointer = Checkpointer::new(&live, &*store, &latest, ack_sender);
    let (stop, stopped) = watch::channel(false);
    let work = async {
        let outcome = tokio::select! {
            outcome = flow(&live, batches, &latest, once) => outcome,
            () = signals.next() => {
                tracing::info!("shutting down; a second signal skips the drain");
                tokio::select! {
                    _ = timeout(server.drain_timeout, drain(&live)) => {}
                    () = signals.next() => {}
                }
                if once { Err(Problem::error("stopped before everything was delivered", "run it again; nothing is lost")) } else { Ok(()) }
            }
        };
        stop.send_replace(true);
        outcome
    };
    let (outcome, saved) = tokio::select! {
        ended = async { tokio::join!(work, checkpointer.run(stopped)) } => ended,
        Some(ended) = services.join_next() => return Err(ended.unwrap_or_else(crashed).into()),
        Some(problems) = async { (&mut reading).await.unwrap_or_else(|error| Err(crashed(error).into())).err() } => return Err(problems),
    };
    for courier in live.couriers.iter().filter(|courier| courier.owed().is_some()) {
        tracing::warn!(
            sink = courier.name,
            "undelivered keys stay in the source for the next start"
        );
    }
    if !reading.is_finished()
        && let Ok(Ok(Err(problems))) = timeout(FAREWELL, reading).await
    {
        return Err(problems);
    }
    Ok(outcome.and(saved)?)
}

async fn restore(
    store: &dyn Store,
    freshness: &Freshness,
    rules: &Rules,
    clock: &Clock,
) -> Result<Resume, Problem> {
    store.claim().await?;
    let resume = match store.load().await? {
        Loaded::Found(state) => {
            freshness.sketch.merge(&state.sketch);
            freshness.handle_past(state.past, clock.now());
            state.position.map_or(Resume::Unsaved, Resume::From)
        }
        Loaded::Missing => Resume::Unsaved,
        Loaded::Corrupt => {
            tracing::warn!("the saved state is damaged, so the sketch flags every key for max_ttl");
            freshness.handle_loss(rules, clock.now());
            return Ok(Resume::Lost);
        }
    };
    if freshness.settings.reported && !store.is_shared() {
        // Before any fill is granted, the next start must know that there may have been some.
        let position =
            if let Resume::From(position) = &resume { Some(position.clone()) } else { None };
        store
            .save(Checkpoint {
                position,
                sketch: &freshness.sketch,
                past: freshness.past(),
                clock: *clock,
                on_loss: &|| (),
            })
            .await?;
    }
    Ok(resume)
}

async fn watch_strain(live: Arc<Live>) -> Problem {
    loop {
        sleep(Freshness::STRAIN_INTERVAL).await;
        let used = live.couriers.iter().map(|courier| courier.budget_used()).fold(0.0, f64::max);
        live.freshness.handle_strain(used, live.clock.now());
    }
}

/// Ends only with `once`: when all is delivered, or when a sink has failed for longer than the lag limit.
async fn flow(
    live: &Live,
    batches: mpsc::Receiver<crate::source::Batch>,
    latest: &Latest,
    once: bool,
) -> Result<(), Problem> {
    let deliver = async {
        dispatch::run(live, batches, latest, once).await;
        drain(live).await;
    };
    let give_up = async {
        loop {
            sleep(Duration::from_millis(100)).await;
            for courier in &live.couriers {
                if let Some((problem, _)) =
                    courier.trouble().filter(|(_, lasted)| *lasted > live.max_lag)
                {
                    return problem.about(format_args!("sink `{}`", courier.name));
                }
            }
        }
    };
    tokio::select! {
        () = deliver => Ok(()),
        problem = give_up, if once => Err(problem),
    }
}

async fn drain(live: &Live) {
    lock(&live.tally).draining = true;
    live.couriers.iter().for_each(|courier| courier.hurry());
    while live.couriers.iter().any(|courier| courier.owed().is_some()) {
        sleep(Duration::from_millis(5)).await;
    }
}

fn crashed(error: tokio::task::JoinError) -> Problem {
    Problem::error(
        format!("internal error: {error}"),
        "start the daemon again, which loses nothing, and report this",
    )
}

struct Signals([Signal; 2]);

impl Signals {
    fn install() -> Result<Signals, Problem> {
        let listen = |kind| {
            signal(kind).map_err(|error| {
                Problem::error(
                    format!("cannot listen for signals: {error}"),
                    "raise the limit on open files",
                )
            })
        };
        Ok(Signals([listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
