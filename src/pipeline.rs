//! A pipeline file, assembled from the settings that each stage reads.

use std::path::Path;
use std::sync::Arc;

use crate::config::{self, Section};
use crate::delivery::Destination;
use crate::model::problem::{Place, Problem, Problems};
use crate::rules::Rules;
use crate::source::Source;
use crate::state::Store;
use crate::{freshness, hits, http, proxy, sink, sketch, source, state};

pub struct Pipeline<S = Box<dyn Source>> {
    pub name: String,
    pub source: S,
    pub rules: Arc<Rules>,
    pub freshness: freshness::Settings,
    pub sketch: sketch::Settings,
    pub destinations: Vec<(Place, Destination)>,
    pub store: Box<dyn Store>,
    pub server: http::Settings,
    pub hits: Option<hits::Follower>,
    pub proxy: Option<proxy::Settings>,
}

/// As much of a pipeline as a file with errors gives.
pub type Draft = Pipeline<Option<Box<dyn Source>>>;

impl Draft {
    pub fn read(path: &Path) -> Result<(Draft, Vec<Problem>), Problems> {
        config::read_file(path, Draft::assemble)
    }

    fn assemble(file: &Section) -> Draft {
        let name = file
            .require("name", r#""shop", at the top of the file"#)
            .parsed("name", valid_name)
            .unwrap_or_else(|| "unnamed".into());
        let rules = Arc::new(Rules::read(file));
        let mut freshness = freshness::Settings::read(&file.section("freshness"));
        let source = source::read(&file.section("source"), &name);
        let store = state::read(&file.section("state"), &name);
        let destinations = sink::read(
            file,
            &freshness,
            &rules,
            source.as_ref().and_then(|source| source.database()),
        );
        freshness.updating = destinations
            .iter()
            .map(|(_, destination)| destination.policy.updating)
            .max()
            .unwrap_or(freshness.updating);
        let is_sole_reader = source.as_ref().is_none_or(|source| source.is_sole_reader());
        freshness.is_alone = !store.is_shared() && is_sole_reader;
        if freshness.reported && !freshness.is_alone {
            file.report("freshness", Problem::warning(
                "another instance may take a report, so every key still counts as cached",
                "to skip purges, run one instance with a file state, and for Kafka say so with source.sole_instance = true",
            ));
        }
        let server = http::Settings::read(&file.section("server"));
        Pipeline {
            proxy: proxy::Settings::read(file, &rules, server.max_lag, is_sole_reader),
            source,
            sketch: sketch::Settings::read(&file.section("sketch")),
            destinations,
            store,
            server,
            hits: hits::read(file),
            name,
            rules,
            freshness,
        }
    }
}

impl Pipeline {
    /// Fails on any error in the file, and logs its warnings.
    pub fn load(path: &Path) -> Result<Pipeline, Problems> {
        let (
            Pipeline {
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
            },
            problems,
        ) = Draft::read(path)?;
        for warning in Problems::refuse(problems)? {
            tracing::warn!("{}", warning.line());
        }
        let source = source
            .ok_or_else(|| Problem::error("the pipeline has no source", "add a [source] table"))?;
        Ok(Pipeline {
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
        })
    }
}

/// The name becomes part of a slot's name and of a file's.
fn valid_name(name: &str) -> Result<String, Problem> {
    if (1..=50).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-')
    {
        return Ok(name.to_owned());
    }
    Err(Problem::error(
        format!("`{name}` is not a pipeline's name"),
        "use up to 50 ASCII letters, digits, `_` and `-`",
    ))
}
