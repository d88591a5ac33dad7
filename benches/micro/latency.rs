//! From a commit to its delete in Redis, beside a bare replication reader; and a standby's takeover.

use std::io::{BufRead, BufReader, Write};
use std::time::{Duration, Instant, SystemTime};

use purgeline::internals::{Address, Frame, Lsn, Replication};

use crate::support::*;

const RATE: u32 = 2000;
const COMMITS: usize = 30_000;
const WARM_UP: usize = 2000;
const ITEMS: &str = "CREATE TABLE items (id int PRIMARY KEY)";
const RULE: &str = "[records.item]\ntable = 'items'\nkey = 'item:{id}'\n";

fn millis() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() * 1000.0
}

/// When each commit is read.
async fn bare(url: &str) -> Vec<f64> {
    let mut replication =
        Replication::connect(&Address::parse(url).unwrap(), Duration::from_secs(60)).await.unwrap();
    assert!(replication.stream("bare", "purgeline_test", Lsn(0)).await.is_ok());
    let (frames, mut times) = (replication.halves().0, Vec::new());
    while times.len() < COMMITS {
        frames.fill().await.unwrap();
        while let Ok(Some(frame)) = frames.next() {
            times.extend(matches!(frame, Frame::Data([b'C', ..])).then(millis));
        }
    }
    times
}

/// When Redis first deletes each key, by its own account.
fn deletes(monitor: impl BufRead) -> Vec<f64> {
    let (mut times, mut left, mut lines) = (vec![0.0; COMMITS], COMMITS, monitor.lines());
    while left > 0 {
        let line = lines.next().unwrap().unwrap();
        for id in line
            .split("\"item:")
            .skip(1)
            .map(|rest| rest.split('"').next().unwrap().parse::<usize>().unwrap())
        {
            if times[id] == 0.0 {
                (times[id], left) = (
                    line[1..].split(' ').next().unwrap().parse::<f64>().unwrap() * 1000.0,
                    left - 1,
                );
            }
        }
    }
    times
}

pub fn run() {
    let (postgres, redis) = (Postgres::with(ITEMS), Redis::start());
    let sink =
        format!("{RULE}[sinks.cache]\ntype = 'redis'\nurl = '{}'\nbound = '0s'", redis.url());
    let project = Project::new(&postgres.url(), &sink).set_up();
    postgres.sql("SELECT pg_create_logical_replication_slot('bare', 'pgoutput')");
    let _daemon = project.start();
    let mut monitor = std::net::TcpStream::connect(("127.0.0.1", redis.port)).unwrap();
    monitor.write_all(b"MONITOR\r\n").unwrap();
    let url = postgres.url();
    let reader = std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(bare(&url))
    });
    postgres.await_true("SELECT bool_and(active) FROM pg_replication_slots");
    let (mut client, started) = (postgres.client(), Instant::now());
    let insert = client.prepare("INSERT INTO items VALUES ($1)").unwrap();
    let sent = Vec::from_iter((0..COMMITS as u32).map(|id| {
        std::thread::sleep(
            (Duration::from_secs(id.into()) / RATE).saturating_sub(started.elapsed()),
        );
        let time = millis();
        client.execute(&insert, &[&id.cast_signed()]).unwrap();
        time
    }));
    let rate = COMMITS as f64 / started.elapsed().as_secs_f64();
    let (seen, deleted) = (reader.join().unwrap(), deletes(BufReader::new(monitor)));
    println!(
        "\n| At {rate:.0} commits a second, ms | p50 | p90 | p99 | p99.9 |\n| --- | --- | --- | --- | --- |"
    );
    for (name, from, to) in [
        ("Statement to bare reader", &sent, &seen),
        ("Statement to delete", &sent, &deleted),
        ("Bare reader to delete", &seen, &deleted),
    ] {
        let mut delays =
            Vec::from_iter(from.iter().zip(to).skip(WARM_UP).map(|(from, to)| to - from));
        delays.sort_by(f64::total_cmp);
        let ranks =
            [500, 900, 990, 999].map(|rank| format!("{:.2}", delays[delays.len() * rank / 1000]));
        println!("| {name} | {} |", ranks.join(" | "));
    }
}

pub fn takeover() {
    let postgres = Postgres::with(ITEMS);
    let rest = format!("{RULE}[state]\ntype = 'postgres'\n{LOG}");
    let projects = [(); 4].map(|()| Project::new(&postgres.url(), &rest).set_up());
    let mut leader = projects[3].start();
    println!("\n| The leader gets | Seconds until the next write is purged |\n| --- | --- |");
    let signals = [("SIGKILL", Signal::KILL), ("SIGSTOP", Signal::STOP), ("SIGTERM", Signal::TERM)];
    for (id, (name, signal)) in signals.into_iter().enumerate() {
        let standby = projects[id].start();
        let started = Instant::now();
        leader.process.signal(signal);
        wait_until("the standby to lead", || standby.status()["role"] == "leader");
        postgres.sql(&format!("INSERT INTO items VALUES ({id})"));
        standby.await_key(&format!("item:{id}"));
        println!("| {name} | {:.1} |", started.elapsed().as_secs_f64());
        leader = standby;
    }
}
