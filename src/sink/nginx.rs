//! nginx with ngx_cache_purge: one URL in a call, and prefixes from version 2.4 on.

use std::sync::Arc;

use async_trait::async_trait;
use url::Url;

use super::{Nodes, http};
use crate::config::Section;
use crate::delivery::{Call, Failure, Lane, Sink};
use crate::model::key::Form;
use crate::model::problem::Problem;
use crate::rules::Rules;

const REMEDY: &str =
    "set proxy_cache_purge as in pipelines/nginx.conf, with this host among its addresses";

struct Nginx {
    client: http::Client,
    /// Its path, if any, is that of a location for purging.
    url: Url,
    /// Version 2.3 would answer a wildcard as it answers any URL that is not cached, so we must be told.
    wildcards: bool,
}

pub fn read(section: &Section, _: &Arc<Rules>) -> Option<Nodes> {
    let wildcards = section.flag("wildcards").unwrap_or(false);
    super::http_nodes(section, |client, url| Box::new(Nginx { client, url, wildcards }))
}

impl Nginx {
    async fn purge(&self, host: &str, target: &str) -> Result<(), Failure> {
        let url = http::with_target(
            &self.url,
            &format!("{}{target}", self.url.path().trim_end_matches('/')),
        );
        let reply =
            http::send(self.client.request(http::PURGE.clone(), url).header("host", host)).await?;
        let body = String::from_utf8_lossy(&reply.body);
        match reply.status.as_u16() {
            // Every form of the module's page names the key. Any other 200 is the origin's.
            200 if !body.contains("Key") => Err(Failure::Failed(Problem::error(
                reply.cause("it passed the PURGE on to the origin"),
                REMEDY,
            ))),
            200 | 202 | 204 => Ok(()),
            404 | 412 => {
                tracing::debug!(
                    host,
                    target,
                    "was not cached in nginx, or its proxy_cache_key differs"
                );
                Ok(())
            }
            501 => Err(Failure::Failed(Problem::error(reply.cause(""), REMEDY))),
            _ => Err(reply.failure("", REMEDY)),
        }
    }
}

#[async_trait]
impl Sink for Nginx {
    fn lanes(&self) -> Vec<Lane> {
        let forms: &[Form] = if self.wildcards { &[Form::Url, Form::Prefix] } else { &[Form::Url] };
        vec![Lane { concurrency: 8, ..Lane::new(forms, 1) }]
    }

    async fn send(&self, call: &Call) -> Result<(), Failure> {
        for key in call.keys.iter() {
            let (host, target) = key.url_parts();
            self.purge(
                host,
                &format!("{target}{}", if key.form == Form::Prefix { "*" } else { "" }),
            )
            .await?;
        }
        Ok(())
    }

    async fn probe(&self) -> Result<(), Problem> {
        self.purge(self.url.authority(), "/.purgeline-check").await.map_err(Failure::into_problem)
    }
}
