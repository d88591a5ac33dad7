//! Temporary credentials. Every token service is a mock on loopback, named explicitly.

use std::sync::atomic::{AtomicU32, Ordering};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

use crate::conformance::Mock;
use crate::conformance::vendors::{AKAMAI, AZURE, CLOUDFRONT, GOOGLE, Vendor};
use crate::connections::openssl;
use crate::support::*;

/// Issues `hunter1`, `hunter2` and so on, each of which expires at once.
fn token_service(accepts: impl Fn(&Request) -> bool + Send + Sync + 'static) -> Web {
    let issued = AtomicU32::new(0);
    Web::start(move |request| match request.target.as_str() {
        "/latest/api/token" => Response::new(200, "session"),
        "/latest/meta-data/iam/security-credentials/" => Response::new(200, "role\n"),
        _ if !accepts(request) => Response::new(400, ""),
        _ => {
            let (token, past) = (
                format!("hunter{}", issued.fetch_add(1, Ordering::Relaxed) + 1),
                "2020-01-01T00:00:00Z",
            );
            if request.body.contains("AssumeRole") {
                return Response::new(
                    200,
                    format!(
                        "<AccessKeyId>A</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>{token}</SessionToken><Expiration>{past}</Expiration>"
                    ),
                );
            }
            Response::new(
                200,
                json!({"access_token": token, "expires_in": 0, "AccessKeyId": "A", "SecretAccessKey": "s", "Token": token, "Expiration": past}),
            )
        }
    })
}

/// Purges once with the vendor's own credentials left out, and gives the headers that were sent.
fn purge(
    vendor: &'static Vendor,
    settings: &str,
    prepare: impl FnOnce(Project) -> Project,
) -> String {
    let mock = Mock::start(vendor);
    let kept = vendor.settings.lines().filter(|line| {
        !["token", "secret", "access_key", "host"].iter().any(|word| line.contains(word))
    });
    let project = prepare(Project::fed(&format!(
        "[sinks.it]\n{}\n{settings}",
        kept.collect::<Vec<_>>().join("\n").replace("URL", &mock.web.url())
    )));
    let outcome = project.command(&["purge", "https://shop.example/p/plain"]).succeeded();
    assert!(mock.has(&vendor.plain[vendor.plain.len() - 1..]) && !outcome.err.contains("hunter"));
    mock.web.requests().iter().map(|request| format!("{:?}", request.headers)).collect()
}

fn with_file(project: Project, name: &str, text: &str) -> Project {
    std::fs::write(project.path(name), text).unwrap();
    project
}

const REFRESHED: &[&str] = &["hunter1", "hunter2"];

#[test]
fn aws() {
    let sts = token_service(|request| {
        request.body.contains("WebIdentityToken=jwt") && request.body.contains("RoleArn=arn")
    });
    let web_identity = |project| {
        with_file(project, "jwt", "jwt\n")
            .env("AWS_WEB_IDENTITY_TOKEN_FILE", "jwt")
            .env("AWS_ROLE_ARN", "arn")
            .env("AWS_ENDPOINT_URL_STS", sts.url())
    };
    assert_has(&purge(&CLOUDFRONT, "", web_identity), REFRESHED);
    let agent = token_service(|request| request.headers["authorization"] == "pod");
    assert_has(
        &purge(&CLOUDFRONT, "", |project| {
            project
                .env("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.url())
                .env("AWS_CONTAINER_AUTHORIZATION_TOKEN", "pod")
        }),
        REFRESHED,
    );
    let instance = token_service(|request| {
        request.target.ends_with("/role")
            && request.headers["x-aws-ec2-metadata-token"] == "session"
    });
    assert_has(
        &purge(&CLOUDFRONT, "credentials = 'instance'", |project| {
            project.env("AWS_EC2_METADATA_SERVICE_ENDPOINT", instance.url())
        }),
        REFRESHED,
    );

    assert_has(
        &purge(&CLOUDFRONT, "", |project| {
            project.env("AWS_ACCESS_KEY_ID", "ENV").env("AWS_SECRET_ACCESS_KEY", "s")
        }),
        &["Credential=ENV/"],
    );
    let profiles = "[default]\naws_access_key_id = FILE\naws_secret_access_key = s\n[tool]\ncredential_process = echo '{\"AccessKeyId\": \"TOOL\", \"SecretAccessKey\": \"s\"}'";
    let from_file =
        |project| with_file(project, "keys", profiles).env("AWS_SHARED_CREDENTIALS_FILE", "keys");
    assert_has(&purge(&CLOUDFRONT, "", from_file), &["Credential=FILE/"]);
    assert_has(&purge(&CLOUDFRONT, "profile = 'tool'", from_file), &["Credential=TOOL/"]);
}

#[test]
fn google() {
    let folder = scratch();
    openssl(folder.path(), "genrsa -out key.pem 2048");
    let place = folder.path().to_owned();
    let oauth = token_service(move |request| {
        let Some((_, assertion)) = request.body.split_once("assertion=") else {
            return request.body.contains("refresh_token=r");
        };
        let (signed, signature) = assertion.rsplit_once('.').unwrap();
        std::fs::write(place.join("signed"), signed).unwrap();
        std::fs::write(place.join("signature"), URL_SAFE_NO_PAD.decode(signature).unwrap())
            .unwrap();
        openssl(&place, "dgst -sha256 -prverify key.pem -signature signature signed");
        true
    });
    let key = std::fs::read_to_string(folder.path().join("key.pem")).unwrap();
    let account = json!({"type": "service_account", "client_email": "a@example.com", "private_key": key, "token_uri": oauth.url()});
    assert_has(
        &purge(&GOOGLE, "credentials_file = 'file'", |project| {
            with_file(project, "file", &account.to_string())
        }),
        REFRESHED,
    );
    let user = json!({"type": "authorized_user", "client_id": "c", "client_secret": "s", "refresh_token": "r", "token_uri": oauth.url()});
    purge(&GOOGLE, "", |project| {
        with_file(project, "file", &user.to_string()).env("GOOGLE_APPLICATION_CREDENTIALS", "file")
    });
    let instance = token_service(|request| request.headers["metadata-flavor"] == "Google");
    assert_has(
        &purge(&GOOGLE, "credentials = 'instance'", |project| {
            project.env("GCE_METADATA_HOST", format!("127.0.0.1:{}", instance.port))
        }),
        REFRESHED,
    );
}

#[test]
fn azure_and_akamai() {
    for (settings, proof) in [
        ("client_secret = 's'", "client_secret=s"),
        ("", "client_assertion=jwt"),
        ("credentials = 'instance'", "/metadata/identity/oauth2/token?"),
    ] {
        let login = token_service(move |request| format!("{request:?}").contains(proof));
        let settings =
            format!("login_url = '{}'\ntenant_id = 't'\nclient_id = 'c'\n{settings}", login.url());
        assert_has(
            &purge(&AZURE, &settings, |project| {
                with_file(project, "jwt", "jwt").env("AZURE_FEDERATED_TOKEN_FILE", "jwt")
            }),
            REFRESHED,
        );
    }
    let edgerc = "[other]\nhost = no\n[ccu]\nhost = akab.example\nclient_token = ct\naccess_token = at\nclient_secret = c2VjcmV0==\n";
    purge(&AKAMAI, "edgerc = 'edgerc'\nedgerc_section = 'ccu'", |project| {
        with_file(project, "edgerc", edgerc)
    });
}
