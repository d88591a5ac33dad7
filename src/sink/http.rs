//! What the HTTP sinks share: a client, bounded replies, and the meaning of statuses.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::{Method, RequestBuilder, StatusCode};
use url::Url;

use crate::config::Section;
use crate::delivery::Failure;
use crate::model::problem::{Problem, chain};
use crate::tls;

const MAX_REPLY_BYTES: usize = 1 << 20;

pub static PURGE: LazyLock<Method> =
    LazyLock::new(|| Method::from_bytes(b"PURGE").expect("a valid method"));

#[derive(Clone)]
pub struct Client {
    inner: reqwest::Client,
    pub timeout: Duration,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The scheme, host and port that answered. A URL's path and query may be secret.
    pub server: String,
}

impl Client {
    /// Reads `timeout`, `ca_file` and `headers`.
    pub fn read(section: &Section) -> Option<Client> {
        let timeout = super::timeout(section);
        let headers = read_headers(&section.section("headers"));
        let build = |roots: Arc<rustls::RootCertStore>| {
            let mut config = tls::builder().with_root_certificates(roots).with_no_client_auth();
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            reqwest::Client::builder()
                .tls_backend_preconfigured(config)
                .user_agent(concat!("purgeline/", env!("CARGO_PKG_VERSION")))
                .default_headers(headers)
                // A redirect turns a POST into a GET, whose 200 would look like a delivery.
                .redirect(reqwest::redirect::Policy::none())
                .timeout(timeout)
                .build()
                .map_err(|error| {
                    Problem::error(chain(&error), "check the sink's TLS and proxy settings")
                })
        };
        let roots = section
            .path("ca_file")
            .map_or_else(|| Ok(tls::system_roots()), |path| tls::roots(&path));
        let inner =
            roots.and_then(build).map_err(|problem| section.report("ca_file", problem)).ok()?;
        Some(Client { inner, timeout })
    }

    pub fn request(&self, method: Method, url: Url) -> RequestBuilder {
        self.inner.request(method, url)
    }
}

fn read_headers(section: &Section) -> HeaderMap {
    let header = |name: &String| {
        section.parsed(name, |value| {
            match (HeaderName::try_from(name), HeaderValue::try_from(value.trim())) {
                (Ok(name), Ok(mut value)) => {
                    value.set_sensitive(true);
                    Ok((name, value))
                }
                _ => Err(Problem::error(
                    "this is not a valid HTTP header",
                    "use printable ASCII, and no space in the name",
                )),
            }
        })
    };
    section.keys().iter().filter_map(header).collect()
}

/// Reads an http(s) URL without ever quoting it.
pub fn parse_url(text: &str) -> Result<Url, Problem> {
    Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(
        || {
            Problem::error(
                "this is not an http or https URL",
                r#"write it as in "http://127.0.0.1:6081""#,
            )
        },
    )
}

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

/// The host and port.
pub fn label(url: &Url) -> String {
    format!(
        "{}:{}",
        url.host_str().unwrap_or_default(),
        url.port_or_known_default().unwrap_or_default()
    )
}

/// The `Host` header and the path with its query, of a URL that a rule made.
pub fn split_url(url: &str) -> (&str, &str) {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    rest.split_at(rest.find('/').unwrap_or(rest.len()))
}

pub fn unreachable(server: &str, cause: impl std::fmt::Display) -> Problem {
    Problem::outage(
        format!("no answer from {server}: {cause}"),
        "check the address, and that the server is running",
    )
}

pub async fn send(request: RequestBuilder) -> Result<Reply, Failure> {
    let (client, request) = request.build_split();
    let request = request.map_err(|error| {
        Failure::Rejected(Problem::error(chain(&error.without_url()), "check the sink's settings"))
    })?;
    let server = request.url().origin().ascii_serialization();
    let failed =
        |error: reqwest::Error| Failure::Failed(unreachable(&server, chain(&error.without_url())));
    let mut response = client.execute(request).await.map_err(failed)?;
    // Reading the body to its end lets the connection be used again.
    let mut length = 0;
    while length < MAX_REPLY_BYTES
        && let Some(chunk) = response.chunk().await.map_err(failed)?
    {
        length += chunk.len();
    }
    Ok(Reply { status: response.status(), headers: std::mem::take(response.headers_mut()), server })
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
