//! Varnish with the VCL in `pipelines/purgeline.vcl`: tags by xkey, URLs by purge, prefixes by ban.

use std::sync::Arc;

use async_trait::async_trait;
use reqwest::RequestBuilder;
use url::Url;

use super::{Nodes, http};
use crate::config::Section;
use crate::delivery::{Call, Failure, Lane, Sink};
use crate::model::key::{Form, Key};
use crate::model::problem::Problem;
use crate::rules::Rules;

/// Varnish refuses a header line over 8 KiB by default.
const MAX_HEADER_BYTES: usize = 7900;

struct Varnish {
    client: http::Client,
    url: Url,
}

pub fn read(section: &Section, _: &Arc<Rules>) -> Option<Nodes> {
    let (urls, client) = (http::read_nodes(section), http::Client::read(section)?);
    let node = |url: Url| {
        (http::label(&url), Box::new(Varnish { client: client.clone(), url }) as Box<dyn Sink>)
    };
    Some(urls?.into_iter().map(node).collect())
}

impl Varnish {
    fn purge(&self, path: &str) -> RequestBuilder {
        let mut url = self.url.clone();
        let (path, query) =
            path.split_once('?').map_or((path, None), |(path, query)| (path, Some(query)));
        url.set_path(path);
        url.set_query(query);
        self.client.request(http::PURGE.clone(), url)
    }

    async fn confirm(request: RequestBuilder) -> Result<(), Failure> {
        let remedy =
            "include pipelines/purgeline.vcl in its VCL, and list this host in the `purgeline` ACL";
        let reply = http::send(request).await?;
        let unconfirmed = Problem::error(
            format!(
                "{} answered {} without Purgeline-Purged, so it purged nothing",
                reply.server, reply.status
            ),
            remedy,
        );
        if reply.status == reqwest::StatusCode::NOT_IMPLEMENTED
            || !reply.accepted(remedy)?.headers.contains_key("purgeline-purged")
        {
            return Err(Failure::Failed(unconfirmed));
        }
        Ok(())
    }
}

/// A regular expression for URLs that start with `prefix`, with no space or quote to upset a ban.
fn prefix_pattern(prefix: &str) -> String {
    let escape = |byte: u8| {
        if byte.is_ascii_alphanumeric() || byte == b'/' {
            char::from(byte).to_string()
        } else {
            format!("\\x{byte:02x}")
        }
    };
    std::iter::once("^".to_owned()).chain(prefix.bytes().map(escape)).collect()
}

#[async_trait]
impl Sink for Varnish {
    fn lanes(&self) -> Vec<Lane> {
        let measure =
            |key: &Key| Some(key.tag().len() + 1).filter(|&length| length <= MAX_HEADER_BYTES);
        vec![
            Lane {
                max_bytes: MAX_HEADER_BYTES,
                measure,
                concurrency: 2,
                ..Lane::new(&[Form::Exact, Form::Wide], 1000)
            },
            Lane { concurrency: 8, ..Lane::new(&[Form::Url, Form::Prefix], 1) },
        ]
    }

    async fn send(&self, call: &Call) -> Result<(), Failure> {
        let request = match &*call.keys {
            [Key { form: Form::Url, text, .. }] => {
                let (host, path) = http::split_url(text);
                self.purge(path).header("host", host)
            }
            [Key { form: Form::Prefix, text, .. }] => {
                let (host, path) = http::split_url(text);
                self.purge("/").header("host", host).header("purgeline-ban", prefix_pattern(path))
            }
            keys => self
                .purge("/")
                .header("xkey", keys.iter().map(Key::tag).collect::<Vec<_>>().join(" ")),
        };
        Varnish::confirm(request).await
    }

    /// Names a tag that no key can have, at a path that no site has.
    async fn probe(&self) -> Result<(), Problem> {
        Varnish::confirm(self.purge("/.purgeline-check").header("xkey", "%purgeline-check"))
            .await
            .map_err(Failure::into_problem)
    }
}
