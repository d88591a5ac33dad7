//! `purgeline simulate`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use super::say;
use crate::config;
use crate::model::problem::{Problem, Problems};
use crate::simulate::report::Report;
use crate::simulate::{self, Scenario, trace};

#[derive(clap::Args)]
#[group(skip)]
pub struct Request {
    /// A scenario file.
    #[arg(required_unless_present = "trace", conflicts_with = "trace")]
    scenario: Option<PathBuf>,
    /// Replay a trace in Twitter's cache-trace format instead: plain, zstd or gzip; `-` is standard input.
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// For a trace: how stale a read may be.
    #[arg(long, default_value = "1s", value_parser = bound, conflicts_with = "scenario")]
    bound: Duration,
    /// For a trace: the keys that the cache holds. All by default.
    #[arg(long, value_name = "KEYS", conflicts_with = "scenario")]
    capacity: Option<usize>,
    /// Replace a setting, as in freshness.max_ttl=10m or caches.0.capacity=100. May be repeated.
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Replace the scenario's seed.
    #[arg(long, conflicts_with = "trace")]
    seed: Option<u64>,
    /// Search for the cheapest slope and max_ttl, and print the [freshness] block to paste.
    #[arg(long, conflicts_with = "trace")]
    tune: bool,
    /// Print the scenario's operations as a trace, and simulate nothing.
    #[arg(long, conflicts_with_all = ["trace", "tune", "json", "html"])]
    print_trace: bool,
    /// Print JSON instead of tables.
    #[arg(long)]
    json: bool,
    /// Also write a report with plots.
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

fn bound(text: &str) -> Result<Duration, String> {
    match config::duration(text).map_err(|problem| problem.line())? {
        bound if bound < Duration::from_micros(1) => Err("the bound must be above zero".into()),
        bound => Ok(bound),
    }
}

pub fn run(request: &Request) -> Result<(), Problems> {
    // It draws only on a terminal.
    let style = ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left");
    let bar = ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear);
    match (&request.scenario, &request.trace) {
        (Some(path), _) => request.play(path, &bar),
        (None, path) => request.replay(path.as_deref().unwrap_or(Path::new("-")), &bar),
    }
}

impl Request {
    fn play(&self, path: &Path, bar: &ProgressBar) -> Result<(), Problems> {
        if path
            .extension()
            .is_some_and(|end| ["csv", "tsv", "zst", "gz"].iter().any(|known| end == *known))
        {
            return Err(Problem::error(
                format!("{} seems to be a trace", path.display()),
                "put --trace before it",
            )
            .into());
        }
        let mut scenario = Scenario::load(path, &self.set)?;
        scenario.seed = self.seed.unwrap_or(scenario.seed);
        let progress = |done, all| {
            bar.set_length(all);
            bar.set_position(done);
        };
        if self.print_trace {
            return match simulate::write_trace(&scenario, std::io::stdout().lock()) {
                Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
                    Err(unwritable("the trace", &error).into())
                }
                _ => Ok(()),
            };
        }
        if self.tune {
            let tuning = simulate::tune(&scenario, &progress)?;
            let report = simulate::run(&tuning.best, &progress)?.report();
            return self.show(path, bar, &tuning, &tuning.toml, &report);
        }
        let results = simulate::run(&scenario, &progress)?;
        let report = results.report();
        self.show(path, bar, &results, &report.text(), &report)
    }

    fn replay(&self, path: &Path, bar: &ProgressBar) -> Result<(), Problems> {
        let input: Box<dyn Read> = if path == Path::new("-") {
            Box::new(std::io::stdin())
        } else {
            let file = File::open(path).map_err(|error| {
                Problem::error(
                    format!("cannot read {}: {error}", path.display()),
                    "check the path and its permissions",
                )
            })?;
            bar.set_length(file.metadata().map_or(0, |metadata| metadata.len()));
            Box::new(bar.wrap_read(file))
        };
        let options = trace::Options {
            bound: self.bound,
            capacity: self.capacity,
            changes: self.set.clone(),
        };
        let results = trace::replay(input, &path.display().to_string(), &options)?;
        let report = results.report();
        self.show(path, bar, &results, &report.text(), &report)
    }

    fn show(
        &self,
        input: &Path,
        bar: &ProgressBar,
        json: &impl Serialize,
        text: &str,
        report: &Report,
    ) -> Result<(), Problems> {
        bar.finish_and_clear();
        say(&if self.json {
            serde_json::to_string_pretty(json).unwrap_or_default()
        } else {
            text.to_owned()
        });
        if let Some(path) = &self.html {
            let page = report.html(&input.file_name().unwrap_or_default().to_string_lossy());
            std::fs::write(path, page)
                .map_err(|error| unwritable(&path.display().to_string(), &error))?;
        }
        Ok(())
    }
}

fn unwritable(what: &str, error: &std::io::Error) -> Problem {
    Problem::error(
        format!("cannot write {what}: {error}"),
        "choose a folder that exists and has free space",
    )
}
