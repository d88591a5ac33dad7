//! The sinks, one file each. A sink reads its own settings and connects only when first used.

mod cdn;
mod event;
mod http;
#[cfg(feature = "kafka")]
mod kafka;
mod memcached;
mod nginx;
mod redis;
mod rehearsal;
mod stdout;
mod varnish;
mod webhook;

use std::sync::Arc;

use crate::config::Section;
use crate::delivery::{Destination, Policy, Sink};
use crate::freshness;
use crate::model::problem::{Place, Problem};
use crate::rules::Rules;
pub use rehearsal::rehearse;

/// The servers of one `[sinks.*]` table, each with a label. Every server has its own outbox, so one
/// that is down delays no other.
type Nodes = Vec<(String, Box<dyn Sink>)>;

type Reader = fn(&Section, &Arc<Rules>) -> Option<Nodes>;

const CACHE: bool = true;
const FEED: bool = false;
const TYPES: &[(&str, (Reader, bool))] = &[
    ("varnish", (varnish::read, CACHE)),
    ("nginx", (nginx::read, CACHE)),
    ("redis", (redis::read, CACHE)),
    ("memcached", (memcached::read, CACHE)),
    ("webhook", (webhook::read, FEED)),
    ("stdout", (stdout::read, FEED)),
    #[cfg(feature = "kafka")]
    ("kafka", (kafka::read, FEED)),
    #[cfg(not(feature = "kafka"))]
    ("kafka", (|section, _| section.not_built("kafka"), FEED)),
];

/// Reads every `[sinks.*]` table.
pub fn read(
    file: &Section,
    defaults: &freshness::Settings,
    rules: &Arc<Rules>,
) -> Vec<(Place, Destination)> {
    let mut destinations = Vec::new();
    for (name, section) in file.sections("sinks") {
        let Some((reader, is_cache)) =
            section.require("type", r#""varnish""#).choice("type", &[TYPES, cdn::TYPES].concat())
        else {
            section.ignore_rest();
            continue;
        };
        let policy = Policy::read(&section, is_cache, defaults, rules);
        let nodes = reader(&section, rules).unwrap_or_default();
        let several = nodes.len() > 1;
        for (label, sink) in nodes {
            let name = if several { format!("{name}@{label}") } else { name.clone() };
            if destinations.iter().any(|(_, other): &(Place, Destination)| other.name == name) {
                section.report(
                    "",
                    Problem::error(format!("{label} is listed twice"), "list each server once"),
                );
            }
            let destination = Destination { name, policy: policy.clone(), sink };
            if destinations.last().is_none_or(|(place, _)| *place != section.place("")) {
                destination
                    .problems(rules)
                    .into_iter()
                    .for_each(|problem| section.report("wide", problem));
            }
            destinations.push((section.place(""), destination));
        }
    }
    destinations
}

/// One sink for `url`, or for each of `urls`.
fn http_nodes(
    section: &Section,
    build: impl Fn(http::Client, url::Url) -> Box<dyn Sink>,
) -> Option<Nodes> {
    let urls: Vec<_> = section
        .parsed("url", http::parse_url)
        .into_iter()
        .chain(section.list("urls", http::parse_url).unwrap_or_default())
        .collect();
    if urls.is_empty() && section.list("urls", |_| Ok(())).is_none_or(|list| list.is_empty()) {
        section.require("url", r#""http://127.0.0.1:6081""#);
    }
    let client = http::Client::read(section)?;
    Some(urls.into_iter().map(|url| (http::label(&url), build(client.clone(), url))).collect())
}

fn single(sink: impl Sink + 'static) -> Option<Nodes> {
    Some(vec![(String::new(), Box::new(sink))])
}
