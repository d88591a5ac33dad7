//! The sinks, one file each. A sink reads its own settings and connects only when first used.

mod event;
mod http;
#[cfg(feature = "kafka")]
mod kafka;
mod redis;
mod stdout;
mod varnish;
mod webhook;

use std::sync::Arc;

use crate::config::Section;
use crate::delivery::{Destination, Policy, Sink};
use crate::freshness;
use crate::model::problem::{Place, Problem};
use crate::rules::Rules;

/// The servers of one `[sinks.*]` table, each with a label. Every server has its own outbox, so one
/// that is down delays no other.
type Nodes = Vec<(String, Box<dyn Sink>)>;

type Reader = fn(&Section, &Arc<Rules>) -> Option<Nodes>;

const CACHE: bool = true;
const FEED: bool = false;
const TYPES: &[(&str, (Reader, bool))] = &[
    ("varnish", (varnish::read, CACHE)),
    ("redis", (redis::read, CACHE)),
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
            section.require("type", r#""varnish""#).choice("type", TYPES)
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
            destinations
                .push((section.place(""), Destination { name, policy: policy.clone(), sink }));
        }
    }
    destinations
}

fn single(sink: impl Sink + 'static) -> Option<Nodes> {
    Some(vec![(String::new(), Box::new(sink))])
}
