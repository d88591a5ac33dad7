//! Connections to Redis, for the sink and the state store.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisError, ScriptInvocation};
use tokio::sync::Mutex;

use crate::config::Section;
use crate::model::problem::Problem;

/// Connects when first used, and again after any error.
pub struct Connection {
    client: redis::Client,
    timeout: Duration,
    link: Mutex<Option<MultiplexedConnection>>,
}

impl Connection {
    pub fn read(section: &Section) -> Option<Connection> {
        let timeout = crate::web::timeout(section);
        let client =
            section.require("url", r#""redis://127.0.0.1:6379""#).parsed("url", |url| {
                redis::Client::open(url.trim()).map_err(|_| {
                    Problem::error(
                        "this is not a Redis URL",
                        "write it as redis://[user:password@]host:port[/db], or rediss:// for TLS",
                    )
                })
            })?;
        crate::tls::provider();
        Some(Connection { client, timeout, link: Mutex::default() })
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Problem> {
        self.settle(async { command.query_async(&mut self.connect().await?).await }.await).await
    }

    pub async fn invoke<T: FromRedisValue>(
        &self,
        script: &ScriptInvocation<'_>,
    ) -> Result<T, Problem> {
        self.settle(async { script.invoke_async(&mut self.connect().await?).await }.await).await
    }

    async fn settle<T>(&self, result: Result<T, RedisError>) -> Result<T, Problem> {
        if result.is_err() {
            *self.link.lock().await = None;
        }
        result.map_err(|error| self.explain(&error))
    }

    async fn connect(&self) -> Result<MultiplexedConnection, RedisError> {
        let mut slot = self.link.lock().await;
        if let Some(link) = &*slot {
            return Ok(link.clone());
        }
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.timeout))
            .set_response_timeout(Some(self.timeout));
        Ok(slot
            .insert(self.client.get_multiplexed_async_connection_with_config(&config).await?)
            .clone())
    }

    fn explain(&self, error: &RedisError) -> Problem {
        let cause = format!("Redis at {}: {error}", self.client.get_connection_info().addr());
        match error.code() {
            _ if error.kind() == redis::ErrorKind::AuthenticationFailed => {
                Problem::error(cause, "correct the user and password in the URL")
            }
            Some("NOAUTH" | "WRONGPASS") => {
                Problem::error(cause, "correct the user and password in the URL")
            }
            Some("NOPERM") => Problem::error(cause, "let the user run that command on these keys"),
            Some("READONLY") => Problem::error(cause, "give the URL of the primary"),
            _ => Problem::outage(cause, "check the address, and that the server is running"),
        }
    }
}
