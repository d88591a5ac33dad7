//! What the HTTP sinks share: their servers, and the meaning of statuses.

use std::sync::LazyLock;

use reqwest::{Method, RequestBuilder};
use url::Url;

use crate::config::Section;
use crate::delivery::Failure;
use crate::model::problem::Problem;
pub use crate::web::{Client, Reply, label, parse_url, unreachable};

pub static PURGE: LazyLock<Method> =
    LazyLock::new(|| Method::from_bytes(b"PURGE").expect("a valid method"));

/// Reads `url` or, for several servers, `urls`.
pub fn read_nodes(section: &Section) -> Option<Vec<Url>> {
    let urls: Vec<Url> = section
        .parsed("url", parse_url)
        .into_iter()
        .chain(section.list("urls", parse_url).unwrap_or_default())
        .collect();
    if urls.is_empty() && section.list("urls", |_| Ok(())).is_none_or(|list| list.is_empty()) {
        section.require("url", r#""http://127.0.0.1:6081""#);
    }
    Some(urls).filter(|urls| !urls.is_empty())
}

/// The `Host` header and the path with its query, of a URL that a rule made.
pub fn split_url(url: &str) -> (&str, &str) {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    rest.split_at(rest.find('/').unwrap_or(rest.len()))
}

pub async fn send(request: RequestBuilder) -> Result<Reply, Failure> {
    crate::web::send(request).await.map_err(Failure::Failed)
}

impl Reply {
    /// Passes a 2xx reply. `access` is the remedy for a refusal.
    pub fn accepted(self, access: &str) -> Result<Reply, Failure> {
        let cause = format!("{} answered {}", self.server, self.status);
        Err(match self.status.as_u16() {
            200..=299 => return Ok(self),
            400 | 413 | 414 | 422 | 431 => Failure::Rejected(Problem::error(
                cause,
                "see the server's log for what it objects to",
            )),
            408 | 409 | 423 | 425 | 429 | 500.. => Failure::Failed(Problem::outage(
                cause,
                "see the server's log; the keys are kept and sent again",
            )),
            300..=399 => Failure::Failed(Problem::error(
                cause,
                "redirects are not followed: give the final URL",
            )),
            _ => Failure::Failed(Problem::error(cause, access)),
        })
    }
}
