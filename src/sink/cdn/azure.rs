//! Azure Front Door: paths and folders, one purge at a time, each followed to its end.

use std::time::Duration;

use async_trait::async_trait;
use reqwest::{Method, RequestBuilder};
use serde_json::json;
use url::Url;

use super::credentials::oauth::OAuth;
use super::{Api, Order, Profile, Vendor, http, path_or_folder};
use crate::config::Section;
use crate::delivery::{Failure, Lane, Rate, Unit};
use crate::model::key::Form;
use crate::model::problem::Problem;

const ACCESS: &str = "check the endpoint's four names, and give the identity a role with Microsoft.Cdn/profiles/afdEndpoints/purge/action";

struct Azure {
    /// The subscription, resource group, profile and endpoint.
    names: [String; 4],
    api_version: String,
    oauth: OAuth,
}

pub fn read(section: &Section) -> Option<Box<dyn Vendor>> {
    let [subscription, group, profile, endpoint] =
        ["subscription_id", "resource_group", "profile", "endpoint"]
            .map(|key| section.require(key, r#""...""#).string(key));
    let (api_version, oauth) = (
        section.string("api_version").unwrap_or_else(|| "2026-10-01".into()),
        OAuth::read_azure(section),
    );
    Some(Box::new(Azure {
        names: [subscription?, group?, profile?, endpoint?],
        api_version,
        oauth: oauth?,
    }))
}

impl Azure {
    async fn call(&self, api: &Api, request: RequestBuilder) -> Result<http::Reply, Failure> {
        let reply = self.oauth.send(api, request).await?;
        let answer = reply.json();
        let detail = answer["error"]["message"].as_str().unwrap_or("no confirmation");
        match reply.status.as_u16() {
            200..=299 if answer["error"].is_null() || answer["status"].is_string() => Ok(reply),
            // It refuses a purge while the last one is running.
            409 => Err(reply.throttled(detail)),
            _ => Err(reply.failure(detail, ACCESS)),
        }
    }
}

#[async_trait]
impl Vendor for Azure {
    fn profile(&self) -> Profile {
        Profile {
            tags: None,
            lanes: vec![Lane::new(&[Form::Url, Form::Prefix, Form::Everything], 100)],
            // A purge takes minutes, so a backlog of more than one call must collapse.
            rates: vec![Rate::new("calls", Unit::Calls, 1, 10, 1, &[])],
            spell: |key, _| match key.form {
                Form::Everything => Some("/*".into()),
                _ => path_or_folder(key)
                    .map(|(path, below)| format!("{path}{}", if below { "*" } else { "" })),
            },
        }
    }

    async fn purge(&self, api: &Api, order: &Order) -> Result<(), Failure> {
        let [subscription, group, profile, endpoint] = &self.names;
        let url = api.at(&[
            "subscriptions",
            subscription,
            "resourceGroups",
            group,
            "providers",
            "Microsoft.Cdn",
            "profiles",
            profile,
            "afdEndpoints",
            endpoint,
            "purge",
        ]);
        let request = api
            .client
            .request(Method::POST, url)
            .query(&[("api-version", &self.api_version)])
            .json(&json!({ "contentPaths": order.items }));
        let reply = self.call(api, request).await?;
        let link = ["azure-asyncoperation", "location"]
            .iter()
            .find_map(|name| reply.headers.get(*name)?.to_str().ok()?.parse::<Url>().ok());
        // The token goes to no other server than the one that it is for.
        let Some(link) =
            link.filter(|link| reply.status == 202 && link.origin() == api.url.origin())
        else {
            return Ok(());
        };
        let ask = || async {
            let reply = self.call(api, api.client.request(Method::GET, link.clone())).await?;
            Ok(match reply.json()["status"].as_str() {
                Some(status @ ("Failed" | "Canceled")) => Some(Err(status.to_owned())),
                Some(status) => (status == "Succeeded").then_some(Ok(())),
                None => (reply.status != 202).then_some(Ok(())),
            })
        };
        api.follow(
            reply.retry_after().unwrap_or(Duration::from_secs(10)).max(Duration::from_secs(1)),
            ask,
        )
        .await
    }

    async fn log_in(&self, api: &Api) -> Result<(), Problem> {
        self.oauth.token(api).await.map(drop)
    }
}
