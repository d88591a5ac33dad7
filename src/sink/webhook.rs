//! POSTs a JSON array of events, signed if there is a secret.

use std::sync::Arc;

use async_trait::async_trait;
use reqwest::Method;
use url::Url;

use super::event::Events;
use super::{Nodes, http, single};
use crate::config::{Secret, Section};
use crate::delivery::{Call, Failure, Lane, Sink};
use crate::model::problem::Problem;
use crate::rules::Rules;

struct Webhook {
    client: http::Client,
    url: Url,
    secret: Option<Secret>,
    events: Events,
    batch_size: usize,
}

pub fn read(section: &Section, rules: &Arc<Rules>) -> Option<Nodes> {
    let url =
        section.require("url", r#""https://app.example/purge""#).parsed("url", http::parse_url);
    let (secret, events) = (section.secret("secret"), Events::read(section, rules));
    let batch_size = section.count("batch_size", 1..=100_000).unwrap_or(1000);
    single(Webhook { client: http::Client::read(section)?, url: url?, secret, events, batch_size })
}

/// The time is signed too, so that a receiver can refuse an old request that someone replays.
fn signature(secret: &Secret, seconds: i64, body: &[u8]) -> String {
    let signed = [format!("{seconds}.").as_bytes(), body].concat();
    format!("t={seconds},v1={}", hex::encode(http::hmac(secret.expose().as_bytes(), &signed)))
}

#[async_trait]
impl Sink for Webhook {
    fn lanes(&self) -> Vec<Lane> {
        vec![self.events.lane(self.batch_size)]
    }

    async fn send(&self, call: &Call) -> Result<(), Failure> {
        let mut body = Vec::new();
        for key in call.keys.iter() {
            body.push(if body.is_empty() { b'[' } else { b',' });
            self.events.write(key, &mut body);
        }
        body.push(b']');
        let mut request = self
            .client
            .request(Method::POST, self.url.clone())
            .header("content-type", "application/json");
        if let Some(secret) = &self.secret {
            request = request.header(
                "purgeline-signature",
                signature(secret, jiff::Timestamp::now().as_second(), &body),
            );
        }
        http::send(request.body(body))
            .await?
            .accepted("check the sink's url, secret and headers")
            .map(drop)
    }

    /// Only connects: what a request would set off is the receiver's affair.
    async fn probe(&self) -> Result<(), Problem> {
        self.client.reach(&self.url).await
    }
}
