//! The HTTP server: the public sketch and health routes, and the private status routes.

mod access;
mod metrics;
mod reports;
mod sketch;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use axum::{Json, Router, middleware};
use tokio::net::TcpListener;

use crate::config::{Secret, Section};
use crate::model::problem::{Place, Problem};
use crate::status::Live;
use crate::web;
use access::Access;

#[derive(Clone, Debug)]
pub struct Settings {
    listen: SocketAddr,
    token: Option<Secret>,
    pub max_lag: Duration,
    pub drain_timeout: Duration,
    place: Place,
}

impl Settings {
    pub fn read(section: &Section) -> Settings {
        let listen = section
            .parsed("listen", parse_listen)
            .unwrap_or(SocketAddr::from(([127, 0, 0, 1], 7411)));
        let token = section.secret("token");
        if !section.has("token") && !listen.ip().is_loopback() {
            section.report(
                "listen",
                Problem::warning(
                    "without a token, this listener serves only the sketch and the health routes",
                    "set server.token to get status and metrics too",
                ),
            );
        }
        Settings {
            listen,
            token,
            max_lag: section
                .duration_from("max_lag", Duration::from_secs(1))
                .unwrap_or(Duration::from_secs(10)),
            drain_timeout: section.duration("drain_timeout").unwrap_or(Duration::from_secs(10)),
            place: section.place("listen"),
        }
    }
}

impl Settings {
    /// Has a daemon that runs with these settings flag `keys` in its sketch.
    pub async fn tell_daemon(&self, keys: &[String]) -> Result<(), Problem> {
        let address = if self.listen.ip().is_unspecified() {
            SocketAddr::from(([127, 0, 0, 1], self.listen.port()))
        } else {
            self.listen
        };
        let client = web::Client::local()?;
        let mut request = client
            .request(Method::POST, web::parse_url(&format!("http://{address}/v1/stale"))?)
            .json(&serde_json::json!({ "keys": keys }));
        if let Some(token) = &self.token {
            request = request.bearer_auth(token.expose());
        }
        match web::send(request).await? {
            reply if reply.status.is_success() => Ok(()),
            reply => Err(Problem::error(
                format!("{} answered {}", reply.server, reply.status),
                "check server.token",
            )),
        }
    }
}

fn parse_listen(text: &str) -> Result<SocketAddr, Problem> {
    text.trim().replacen("localhost:", "127.0.0.1:", 1).parse().map_err(|_| {
        Problem::error(
            format!("`{text}` is not an address and port"),
            r#"write it as in "127.0.0.1:7411", or "0.0.0.0:7411" for every interface"#,
        )
    })
}

struct App {
    live: Arc<Live>,
    access: Access,
    sketch: sketch::Page,
}

/// Binds the listener, and gives the future that serves it.
pub async fn bind(
    settings: &Settings,
    live: Arc<Live>,
) -> Result<impl Future<Output = Problem> + use<>, Problem> {
    let (listen, place) = (settings.listen, settings.place.clone());
    let failed = move |error: std::io::Error| {
        Problem::error(
            format!("cannot listen on {listen}: {error}"),
            "choose a free address with server.listen",
        )
        .at(&place)
    };
    let listener = TcpListener::bind(listen).await.map_err(&failed)?;
    tracing::info!("listening on http://{}", listener.local_addr().map_err(&failed)?);
    let access = Access { token: settings.token.clone(), loopback: listen.ip().is_loopback() };
    let app = Arc::new(App { live, access, sketch: sketch::Page::default() });
    let guard = |State(app): State<Arc<App>>,
                 request: axum::extract::Request,
                 next: middleware::Next| async move {
        match app.access.judge(request.headers()) {
            Ok(()) => next.run(request).await,
            Err(refusal) => refusal.into_response(),
        }
    };
    let router = Router::new()
        .route(
            "/v1/status",
            get(|State(app): State<Arc<App>>| async move { Json(app.live.status()) }),
        )
        .route(
            "/metrics",
            get(|State(app): State<Arc<App>>| async move { metrics::respond(&app.live.status()) }),
        )
        .route("/v1/stale", post(reports::post_stale))
        .route("/v1/fills", post(reports::post_fills))
        .route("/v1/hits", post(reports::post_hits))
        .route("/v1/hot", get(reports::get_hot))
        .layer(DefaultBodyLimit::max(reports::MAX_BODY_BYTES))
        .route_layer(middleware::from_fn_with_state(Arc::clone(&app), guard))
        .route("/v1/sketch", get(get_sketch).options(sketch::preflight))
        .route("/healthz", get("alive\n"))
        .route("/readyz", get(get_readiness))
        .with_state(app);
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    Ok(async move {
        failed(
            axum::serve(listener, router)
                .await
                .err()
                .unwrap_or_else(|| std::io::ErrorKind::Interrupted.into()),
        )
    })
}

async fn get_sketch(State(app): State<Arc<App>>, headers: HeaderMap) -> Response {
    app.sketch.respond(&app.live.freshness.sketch, &app.live.clock, &headers)
}

/// Anyone may know whether the daemon is ready. The reasons name hosts and tables, so they are private.
async fn get_readiness(State(app): State<Arc<App>>, headers: HeaderMap) -> Response {
    let problems = app.live.problems();
    let (status, body) = match app.access.judge(&headers) {
        _ if problems.is_empty() => (StatusCode::OK, "ready\n".to_owned()),
        Ok(()) => {
            (StatusCode::SERVICE_UNAVAILABLE, format!("not ready\n{}\n", problems.join("\n")))
        }
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n".to_owned()),
    };
    (status, [(header::CACHE_CONTROL, "no-store")], body).into_response()
}
