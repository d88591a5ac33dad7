//! FARP against an origin that serves one request at a time, and so slows as clients are added.

#[allow(dead_code, unused_imports)]
#[path = "../tests/e2e/support/mod.rs"]
mod support;

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use support::*;

const KEYS: usize = 200;
const SERVICE: Duration = Duration::from_millis(10);
const THINKING: Duration = Duration::from_millis(25);
const WARM_UP: Duration = Duration::from_secs(2);
const SPELL: Duration = Duration::from_secs(6);

fn main() {
    println!(
        "\n| FARP | Clients | Mean | 95th percentile | Fresh |\n| --- | --- | --- | --- | --- |"
    );
    for (label, farp) in [
        ("off", ""),
        ("mean of 40 ms", "farp = { target = '40ms', max_stale = '30s' }"),
        (
            "95th percentile of 40 ms",
            "farp = { target = '40ms', percentile = 95, max_stale = '30s' }",
        ),
    ] {
        for clients in [1, 4, 16, 64] {
            let mut reads = measure(farp, clients);
            reads.sort_by(|a, b| a.0.total_cmp(&b.0));
            let count = reads.len() as f64;
            let mean = reads.iter().map(|read| read.0).sum::<f64>() / count;
            let fresh = reads.iter().filter(|read| read.1).count() as f64 / count * 100.0;
            let tail = reads[reads.len() * 95 / 100].0;
            println!("| {label} | {clients} | {mean:.1} ms | {tail:.1} ms | {fresh:.0}% |");
        }
    }
}

/// Each read's milliseconds, and whether it gave the latest value. A key is written after each read of it.
fn measure(farp: &str, clients: usize) -> Vec<(f64, bool)> {
    let versions = Arc::new(Vec::from_iter((0..KEYS).map(|_| AtomicU32::new(0))));
    let (stored, queue) = (Arc::clone(&versions), Mutex::new(Instant::now()));
    let origin = Web::start(move |request| {
        let mut free = queue.lock().unwrap();
        *free = Instant::now().max(*free) + SERVICE;
        let done = *free;
        drop(free);
        std::thread::sleep(done.saturating_duration_since(Instant::now()));
        Response::new(200, stored[request.target[1..].parse::<usize>().unwrap()].load(SeqCst))
    });
    let port = free_port();
    let project = Project::fed(&format!(
        "[proxy]\nlisten = '127.0.0.1:{port}'\norigin = '{}'\n[[proxy.routes]]\npath = '/{{id}}'\nkeys = ['k:{{id}}']\n{farp}",
        origin.url()
    ));
    let (daemon, started) = (project.start(), Instant::now());
    let web = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    let client = |number: usize| {
        let (mut random, mut reads) =
            (rand::rngs::StdRng::seed_from_u64(number as u64), Vec::new());
        while started.elapsed() < WARM_UP + SPELL {
            // Each client has keys of its own, so that no read races a write.
            let key = number + clients * random.random_range(0..KEYS / clients);
            let asked = Instant::now();
            let body =
                web.get(format!("http://127.0.0.1:{port}/{key}")).send().unwrap().text().unwrap();
            let is_fresh = body == versions[key].fetch_add(1, SeqCst).to_string();
            if started.elapsed() > WARM_UP {
                reads.push((asked.elapsed().as_secs_f64() * 1000.0, is_fresh));
            }
            daemon.write(&[&key.to_string()]);
            std::thread::sleep(THINKING);
        }
        reads
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..clients).map(|number| scope.spawn(move || client(number))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}
