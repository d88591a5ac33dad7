//! Redis: exact keys are unlinked; a wide key becomes a paced SCAN.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisError};
use tokio::sync::Mutex;

use super::{Nodes, single};
use crate::config::Section;
use crate::delivery::{Call, Failure, Lane, Sink};
use crate::model::key::{Form, Key};
use crate::model::problem::Problem;
use crate::rules::Rules;

const KEYS_PER_COMMAND: usize = 1000;

struct Redis {
    client: redis::Client,
    timeout: Duration,
    connection: Mutex<Option<MultiplexedConnection>>,
}

pub fn read(section: &Section, _: &Arc<Rules>) -> Option<Nodes> {
    section.choice("policy", &[("invalidate", ())]);
    let timeout = super::timeout(section);
    let client = section.require("url", r#""redis://127.0.0.1:6379""#).parsed("url", |url| {
        redis::Client::open(url.trim()).map_err(|_| {
            Problem::error(
                "this is not a Redis URL",
                "write it as redis://[user:password@]host:port[/db], or rediss:// for TLS",
            )
        })
    })?;
    crate::tls::provider();
    single(Redis { client, timeout, connection: Mutex::default() })
}

impl Redis {
    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Problem> {
        let mut connection = self.connect().await.map_err(|error| self.explain(&error))?;
        match command.query_async(&mut connection).await {
            Ok(value) => Ok(value),
            Err(error) => {
                *self.connection.lock().await = None;
                Err(self.explain(&error))
            }
        }
    }

    async fn connect(&self) -> Result<MultiplexedConnection, RedisError> {
        let mut slot = self.connection.lock().await;
        if let Some(connection) = &*slot {
            return Ok(connection.clone());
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
            Some("NOPERM") => {
                Problem::error(cause, "let the user run UNLINK, SCAN and PING on the rules' keys")
            }
            Some("READONLY") => Problem::error(cause, "give the URL of the primary"),
            _ => Problem::outage(cause, "check the address, and that the server is running"),
        }
    }

    async fn sweep(&self, key: &Key) -> Result<(), Problem> {
        let pattern = glob(&key.text);
        let mut cursor = 0;
        loop {
            let started = Instant::now();
            let (next, found): (u64, Vec<Vec<u8>>) = self
                .query(
                    redis::cmd("SCAN")
                        .arg(cursor)
                        .arg("MATCH")
                        .arg(&pattern)
                        .arg("COUNT")
                        .arg(KEYS_PER_COMMAND),
                )
                .await?;
            if !found.is_empty() {
                self.query::<()>(redis::cmd("UNLINK").arg(found)).await?;
            }
            if next == 0 {
                return Ok(());
            }
            cursor = next;
            // Resting as long as the step took leaves the server at least half of its time.
            tokio::time::sleep(started.elapsed().min(Duration::from_millis(10))).await;
        }
    }
}

/// A wide key as a SCAN pattern in which only its `*` is special.
fn glob(wide: &str) -> String {
    wide.chars()
        .flat_map(|c| matches!(c, '?' | '[' | ']' | '\\').then_some('\\').into_iter().chain([c]))
        .collect()
}

#[async_trait]
impl Sink for Redis {
    fn lanes(&self) -> Vec<Lane> {
        vec![
            Lane { concurrency: 2, ..Lane::new(&[Form::Exact], KEYS_PER_COMMAND) },
            Lane::new(&[Form::Wide], 1),
        ]
    }

    async fn send(&self, call: &Call) -> Result<(), Failure> {
        let result = match &*call.keys {
            [key] if key.form == Form::Wide => self.sweep(key).await,
            keys => {
                let mut command = redis::cmd("UNLINK");
                for key in keys {
                    command.arg(key.text.as_str());
                }
                self.query(&command).await
            }
        };
        result.map_err(Failure::Failed)
    }

    async fn probe(&self) -> Result<(), Problem> {
        self.query(&redis::cmd("PING")).await
    }
}
