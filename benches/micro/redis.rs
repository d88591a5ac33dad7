//! Deleting keys through an outbox and the Redis sink, beside `redis-cli --pipe` on the same keys.

use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use purgeline::internals::*;

use crate::support::{self, Project, Redis, free_port};

const KEYS: usize = 1_000_000;

pub fn run() {
    let redis = Redis::on(free_port(), &["--enable-debug-command", "yes"]);
    let project = Project::fed(&format!("[sinks.cache]\ntype = 'redis'\nurl = '{}'", redis.url()));
    project.write(
        &std::fs::read_to_string(project.path("p.toml"))
            .unwrap()
            .replace("${PURGELINE_LISTEN}", "127.0.0.1:0"),
    );
    let keys: Vec<Key> =
        (0..KEYS).map(|n| Key::new(RuleId(0), Form::Exact, &format!("k:{n}"))).collect();
    let commands: String = keys
        .iter()
        .map(|key| format!("*2\r\n$6\r\nUNLINK\r\n${}\r\n{}\r\n", key.text.len(), key.text))
        .collect();
    std::fs::write(project.path("commands"), commands).unwrap();
    let median_rate = |delete: &dyn Fn()| {
        let mut rates = [0; 5].map(|_| {
            redis.query::<()>(&["DEBUG", "POPULATE", &KEYS.to_string(), "k"]);
            let started = Instant::now();
            delete();
            let rate = KEYS as f64 / started.elapsed().as_secs_f64();
            assert_eq!(redis.query::<usize>(&["DBSIZE"]), 0);
            rate
        });
        rates.sort_by(f64::total_cmp);
        rates[2]
    };
    let piped = median_rate(&|| {
        support::run(
            Command::new("redis-cli")
                .args(["-p", &redis.port.to_string(), "--pipe"])
                .stdin(std::fs::File::open(project.path("commands")).unwrap()),
        );
    });
    let ours = median_rate(&|| {
        tokio::runtime::Runtime::new()
            .unwrap()
            .block_on(deliver(Pipeline::load(&project.path("p.toml")).unwrap(), &keys))
    });
    println!(
        "\n| Client | Deletes a second |\n| --- | --- |\n| redis-cli --pipe | {piped:.0} |\n| Purgeline's outbox and sink | {ours:.0} |"
    );
}

async fn deliver(mut pipeline: Pipeline, keys: &[Key]) {
    let freshness = Arc::new(Freshness::new(
        pipeline.freshness,
        Arc::clone(&pipeline.rules),
        Sketch::new(pipeline.sketch, &pipeline.rules),
        Moment(0),
    ));
    let courier = Arc::new(Courier::new(
        pipeline.destinations.remove(0).1,
        pipeline.rules,
        freshness,
        Arc::default(),
        Clock::start(),
    ));
    let running = Arc::clone(&courier);
    tokio::spawn(async move { running.run().await });
    for (number, batch) in (1..).zip(keys.chunks(4096)) {
        courier.push(number, batch);
        courier.wait_for_room().await;
    }
    courier.hurry();
    while courier.owed().is_some() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}
