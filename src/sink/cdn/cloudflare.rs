//! Cloudflare: tags, URLs and prefixes, hard or soft.

use async_trait::async_trait;
use reqwest::Method;
use serde_json::json;

use super::{Api, Order, Profile, TAGS, TagStyle, Vendor, http, path_or_folder};
use crate::config::{Secret, Section};
use crate::delivery::{Failure, Lane, Rate, Unit};
use crate::model::key::Form;
use crate::model::problem::Problem;

const ACCESS: &str =
    "check zone_id, and give a token with the Cache Purge permission for that zone";

/// Calls and the seconds in which they come back, their burst, URLs a second, and URLs in a call.
type Plan = (usize, u64, usize, usize, usize);
const PLANS: &[(&str, Plan)] = &[
    ("free", (5, 60, 25, 800, 100)),
    ("pro", (5, 1, 25, 1500, 100)),
    ("business", (10, 1, 50, 1500, 100)),
    ("enterprise", (50, 1, 500, 3000, 500)),
];

struct Cloudflare {
    zone_id: String,
    token: Secret,
    /// With an email address, the token is a global API key.
    email: Option<String>,
    plan: Plan,
    soft: bool,
}

pub fn read(section: &Section) -> Option<Box<dyn Vendor>> {
    let zone_id = section.require("zone_id", r#""${CLOUDFLARE_ZONE_ID}""#).string("zone_id");
    let token = section.require("token", r#""${CLOUDFLARE_API_TOKEN}""#).secret("token");
    let (email, plan, soft) = (
        section.string("email"),
        section.choice("plan", PLANS).unwrap_or(PLANS[0].1),
        section.flag("soft").unwrap_or(false),
    );
    Some(Box::new(Cloudflare { zone_id: zone_id?, token: token?, email, plan, soft }))
}

#[async_trait]
impl Vendor for Cloudflare {
    fn profile(&self) -> Profile {
        let (calls, seconds, burst, urls, urls_in_call) = self.plan;
        let lane = |forms, max_keys| Lane { concurrency: 4, ..Lane::new(forms, max_keys) };
        Profile {
            tags: Some(TagStyle::new("Cache-Tag", ",", 1024, 1000, 16_000)),
            lanes: vec![
                lane(TAGS, 100),
                lane(&[Form::Url], urls_in_call),
                lane(&[Form::Prefix], 100),
                Lane::everything(),
            ],
            rates: vec![
                Rate::new("calls", Unit::Calls, calls, seconds, burst, &[0, 2, 3]),
                Rate::new("urls", Unit::Items, urls, 1, urls, &[1]),
            ],
            spell: |key, text| match key.form {
                Form::Prefix => Some(format!("{}{}", key.url_parts().0, path_or_folder(key)?.0))
                    .filter(|prefix| {
                        prefix.matches('/').count() <= 31
                            && path_or_folder(key) != Some(("/", false))
                    }),
                _ => Some(text),
            },
        }
    }

    async fn purge(&self, api: &Api, order: &Order) -> Result<(), Failure> {
        let body = match order.form {
            Form::Exact | Form::Update | Form::Wide => json!({ "tags": order.items }),
            Form::Url => json!({ "files": order.items }),
            Form::Prefix => json!({ "prefixes": order.items }),
            Form::Everything => json!({ "purge_everything": true }),
        };
        let request = api
            .client
            .request(
                Method::POST,
                api.at(&[
                    "zones",
                    &self.zone_id,
                    if self.soft { "invalidate_cache" } else { "purge_cache" },
                ]),
            )
            .json(&body);
        let request = match &self.email {
            Some(email) => {
                request.header("x-auth-email", email).header("x-auth-key", self.token.expose())
            }
            None => request.bearer_auth(self.token.expose()),
        };
        let reply = http::send(request).await?;
        let answer = reply.json();
        let detail = answer["errors"][0]["message"]
            .as_str()
            .unwrap_or("no confirmation")
            .replace(self.token.expose(), "<token>");
        match answer["errors"][0]["code"].as_u64() {
            _ if reply.status.is_success() && answer["success"] == true => Ok(()),
            Some(971 | 1134) => Err(reply.throttled(&detail)),
            // Malformed credentials and unknown zones come as a 400 too.
            Some(6003 | 7000 | 7003 | 9106 | 9109 | 10000) => {
                Err(Failure::Failed(Problem::error(reply.cause(&detail), ACCESS)))
            }
            _ => Err(reply.failure(&detail, ACCESS)),
        }
    }
}
