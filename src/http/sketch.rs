//! `GET /v1/sketch`. All of the body but `age_ms` is rendered and compressed once for many requests.

use std::io::Write;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::model::lock;
use crate::model::time::{Clock, Moment, millis};
use crate::sketch::Sketch;

/// A changing sketch is rendered at most this share of the time, however many requests come.
const RENDERING_SHARE: u32 = 10;

#[derive(Default)]
pub struct Page(Mutex<Option<Arc<Rendering>>>);

struct Rendering {
    version: u64,
    covered: Moment,
    second: u32,
    keep_until: Moment,
    /// The body up to the digits of `age_ms`.
    plain: Vec<u8>,
    /// The same as a gzip stream that is not yet closed.
    gzip: Vec<u8>,
    checksum: crc32fast::Hasher,
}

impl Page {
    pub fn respond(&self, sketch: &Sketch, clock: &Clock, request: &HeaderMap) -> Response {
        let (rendering, covered) = self.current(sketch, clock);
        let tail = format!("{}}}", millis(clock.now().since(covered)));
        let compress = accepts_gzip(request);
        let body = if compress {
            rendering.close_gzip(tail.as_bytes())
        } else {
            [&rendering.plain, tail.as_bytes()].concat()
        };
        let headers = [
            (header::CONTENT_TYPE, "application/json"),
            (header::CACHE_CONTROL, "no-store"),
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
            (header::VARY, "Accept-Encoding"),
        ];
        let mut response =
            (headers.map(|(name, value)| (name, HeaderValue::from_static(value))), body)
                .into_response();
        if compress {
            response
                .headers_mut()
                .insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        response
    }

    /// A rendering, and the moment up to which it is complete.
    fn current(&self, sketch: &Sketch, clock: &Clock) -> (Arc<Rendering>, Moment) {
        let mut slot = lock(&self.0);
        let (covered, version, now) = (sketch.covered(), sketch.version(), clock.now());
        match slot.as_ref().filter(|last| last.second == now.seconds_down()) {
            Some(last) if last.version == version => (Arc::clone(last), covered),
            Some(last) if now < last.keep_until => (Arc::clone(last), last.covered),
            _ => {
                let filter = sketch.filter(now);
                let wide = serde_json::Value::from(filter.wide.as_slice());
                let plain = format!(
                    r#"{{"m":{},"h":{},"b":"{}","wide":{wide},"age_ms":"#,
                    filter.bits(),
                    filter.hashes,
                    filter.base64()
                )
                .into_bytes();
                let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
                encoder
                    .write_all(&plain)
                    .and_then(|()| encoder.flush())
                    .expect("writing to memory cannot fail");
                let mut checksum = crc32fast::Hasher::new();
                checksum.update(&plain);
                let keep_until = now + clock.now().since(now) * RENDERING_SHARE;
                let rendering = Rendering {
                    version,
                    covered,
                    second: now.seconds_down(),
                    keep_until,
                    plain,
                    gzip: encoder.get_ref().clone(),
                    checksum,
                };
                (Arc::clone(slot.insert(Arc::new(rendering))), covered)
            }
        }
    }
}

impl Rendering {
    /// Adds `tail` as a last, uncompressed block (RFC 1951, 3.2.4), then gzip's checksum and length.
    fn close_gzip(&self, tail: &[u8]) -> Vec<u8> {
        let mut checksum = self.checksum.clone();
        checksum.update(tail);
        let (length, total) = (tail.len() as u16, (self.plain.len() + tail.len()) as u32);
        [
            &self.gzip[..],
            &[1],
            &length.to_le_bytes(),
            &(!length).to_le_bytes(),
            tail,
            &checksum.finalize().to_le_bytes(),
            &total.to_le_bytes(),
        ]
        .concat()
    }
}

fn accepts_gzip(request: &HeaderMap) -> bool {
    let offers = request
        .get_all(header::ACCEPT_ENCODING)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(','));
    offers.map(|offer| offer.split_once(';').unwrap_or((offer, ""))).any(|(name, weight)| {
        name.trim().eq_ignore_ascii_case("gzip")
            && weight.trim().strip_prefix("q=").and_then(|weight| weight.parse().ok()) != Some(0.0)
    })
}

pub async fn preflight() -> impl IntoResponse {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, headers)
}
