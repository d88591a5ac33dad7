//! Fastly: surrogate keys and URLs, hard or soft.

use async_trait::async_trait;
use reqwest::Method;
use serde_json::json;

use super::{Api, Order, Profile, TAGS, TagStyle, Vendor, http};
use crate::config::{Secret, Section};
use crate::delivery::{Failure, Lane, Rate, Unit};
use crate::model::key::Form;

struct Fastly {
    service_id: String,
    token: Secret,
    soft: bool,
}

pub fn read(section: &Section) -> Option<Box<dyn Vendor>> {
    let service_id =
        section.require("service_id", r#""${FASTLY_SERVICE_ID}""#).string("service_id");
    let token = section.require("token", r#""${FASTLY_API_TOKEN}""#).secret("token");
    let soft = section.flag("soft").unwrap_or(false);
    Some(Box::new(Fastly { service_id: service_id?, token: token?, soft }))
}

#[async_trait]
impl Vendor for Fastly {
    fn profile(&self) -> Profile {
        Profile {
            tags: Some(TagStyle::new("Surrogate-Key", " ", 1024, usize::MAX, 16_384)),
            lanes: vec![
                Lane { concurrency: 4, ..Lane::new(TAGS, 256) },
                Lane { concurrency: 8, ..Lane::new(&[Form::Url], 1) },
                Lane::everything(),
            ],
            // With its burst, the first stays within 100,000 in any hour.
            rates: vec![
                Rate::new("purges", Unit::Items, 90_000, 3600, 10_000, &[0, 1]),
                Rate::new("everything", Unit::Calls, 900, 3600, 10, &[2]),
            ],
            spell: |_, text| Some(text),
        }
    }

    async fn purge(&self, api: &Api, order: &Order) -> Result<(), Failure> {
        let post = |url| api.client.request(Method::POST, url);
        let mut request = match (order.form, order.keys.first()) {
            (Form::Everything, _) => post(api.at(&["service", &self.service_id, "purge_all"])),
            (Form::Url, Some(key)) => {
                let (host, target) = key.url_parts();
                let base = api.at(&["purge", host]);
                post(http::with_target(&base, &format!("{}{target}", base.path())))
            }
            _ => post(api.at(&["service", &self.service_id, "purge"]))
                .json(&json!({ "surrogate_keys": order.items })),
        };
        if self.soft && order.form != Form::Everything {
            request = request.header("fastly-soft-purge", "1");
        }
        let reply = http::send(
            request.header("fastly-key", self.token.expose()).header("accept", "application/json"),
        )
        .await?;
        let answer = reply.json();
        if reply.status.is_success()
            && (answer["status"] == "ok" || order.items.iter().all(|item| answer[item].is_string()))
        {
            return Ok(());
        }
        let detail = answer["msg"]
            .as_str()
            .or(answer["title"].as_str())
            .unwrap_or("no confirmation")
            .replace(self.token.expose(), "<token>");
        Err(reply.failure(&detail, "check service_id, and give a token with the purge_select scope (purge_all to purge everything)"))
    }
}
