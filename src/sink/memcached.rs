//! memcached. Every server gets every delete, so it lands whatever hashing the application's client uses.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::Mutex;

use super::Nodes;
use crate::config::Section;
use crate::delivery::{Call, Failure, Lane, Sink};
use crate::model::key::{Form, Key};
use crate::model::problem::Problem;
use crate::rules::Rules;

const KEYS_PER_WRITE: usize = 1000;
const MAX_TOKEN_BYTES: usize = 250;
const MAX_LINE_BYTES: u64 = 4096;

struct Memcached {
    server: String,
    timeout: Duration,
    link: Mutex<Option<Link>>,
}

struct Link {
    stream: BufReader<TcpStream>,
    timeout: Duration,
}

pub fn read(section: &Section, _: &Arc<Rules>) -> Option<Nodes> {
    section.choice("policy", &[("invalidate", ())]);
    let timeout = crate::web::timeout(section);
    let servers =
        section.require("servers", r#"["127.0.0.1:11211"]"#).list("servers", |text| match text
            .rsplit_once(':')
        {
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => {
                Ok(text.to_owned())
            }
            _ => Err(Problem::error(
                format!("`{text}` is not a host and port"),
                r#"write it as in "127.0.0.1:11211""#,
            )),
        })?;
    if servers.is_empty() {
        section.report(
            "servers",
            Problem::error("the list is empty", "name every server that the application uses"),
        );
    }
    Some(
        servers
            .into_iter()
            .map(|server| {
                (
                    server.clone(),
                    Box::new(Memcached { server, timeout, link: Mutex::default() }) as _,
                )
            })
            .collect(),
    )
}

/// The line that deletes `key`, unless it is too long. What the text protocol cannot carry goes in base64.
fn delete_command(key: &[u8]) -> Option<Vec<u8>> {
    if key.iter().all(|&byte| byte > b' ' && byte != 0x7F) {
        return (key.len() <= MAX_TOKEN_BYTES).then(|| [b"delete ", key, b"\r\n"].concat());
    }
    let encoded = STANDARD.encode(key);
    (encoded.len() <= MAX_TOKEN_BYTES).then(|| format!("md {encoded} b\r\n").into_bytes())
}

impl Link {
    async fn open(server: &str, timeout: Duration) -> io::Result<Link> {
        let stream = tokio::time::timeout(timeout, TcpStream::connect(server)).await??;
        stream.set_nodelay(true)?;
        Ok(Link { stream: BufReader::new(stream), timeout })
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        tokio::time::timeout(self.timeout, self.stream.write_all(bytes)).await?
    }

    async fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        tokio::time::timeout(
            self.timeout,
            (&mut self.stream).take(MAX_LINE_BYTES).read_until(b'\n', &mut line),
        )
        .await??;
        if line.ends_with(b"\n") {
            Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned())
        } else {
            Err(io::ErrorKind::UnexpectedEof.into())
        }
    }

    /// Sends commands that each have a one-line answer, and checks that each starts as one of `good`.
    async fn exchange(&mut self, commands: &[Vec<u8>], good: &[&str]) -> io::Result<()> {
        self.write(&commands.concat()).await?;
        for _ in commands {
            let line = self.line().await?;
            if !good.iter().any(|good| line.starts_with(good)) {
                return Err(unexpected(&line));
            }
        }
        Ok(())
    }

    async fn delete(&mut self, commands: &[Vec<u8>]) -> io::Result<()> {
        self.exchange(commands, &["DELETED", "NOT_FOUND", "HD", "NF"]).await
    }
}

fn unexpected(line: &str) -> io::Error {
    io::Error::other(format!("it answered `{}`", super::http::brief(line)))
}

impl Memcached {
    async fn send_on(&self, link: &mut Link, call: &Call) -> io::Result<()> {
        match call.keys.first().map(|key| key.form) {
            Some(Form::Everything) => link.exchange(&[b"flush_all\r\n".into()], &["OK"]).await,
            _ => {
                link.delete(
                    &call
                        .keys
                        .iter()
                        .filter_map(|key| delete_command(key.text.as_bytes()))
                        .collect::<Vec<_>>(),
                )
                .await
            }
        }
    }

    /// Lists every key, which the server's crawler paces, and deletes those that `wide` covers.
    async fn sweep(&self, wide: &[Key]) -> io::Result<()> {
        let (mut listing, mut deleting) = (
            Link::open(&self.server, self.timeout).await?,
            Link::open(&self.server, self.timeout).await?,
        );
        // Walking the hash table, unlike walking the LRU lists, misses no item that is read meanwhile.
        listing.write(b"lru_crawler metadump hash\r\n").await?;
        let mut commands = Vec::new();
        loop {
            let line = listing.line().await?;
            if line == "END" || commands.len() >= KEYS_PER_WRITE {
                deleting.delete(&std::mem::take(&mut commands)).await?;
            }
            if line == "END" {
                return Ok(());
            }
            let encoded = line
                .strip_prefix("key=")
                .and_then(|rest| rest.split(' ').next())
                .ok_or_else(|| unexpected(&line))?;
            let listed: Vec<u8> = percent_decode(encoded.as_bytes()).collect();
            // A key that was stored in base64 is listed in base64.
            for key in STANDARD.decode(&listed).into_iter().chain([listed]) {
                if wide.iter().any(|wide| wide.covers(&String::from_utf8_lossy(&key))) {
                    commands.extend(delete_command(&key));
                }
            }
        }
    }

    fn explain(&self, error: &io::Error) -> Problem {
        Problem::outage(
            format!("memcached at {}: {error}", self.server),
            "check that it runs, is 1.6.10 or later, and has its LRU crawler on",
        )
    }
}

#[async_trait]
impl Sink for Memcached {
    fn lanes(&self) -> Vec<Lane> {
        let measure =
            Arc::new(|key: &Key| delete_command(key.text.as_bytes()).map(|command| command.len()));
        vec![
            Lane { measure, ..Lane::new(&[Form::Exact], KEYS_PER_WRITE) },
            Lane::new(&[Form::Wide], 1000),
            Lane::everything(),
        ]
    }

    async fn send(&self, call: &Call) -> Result<(), Failure> {
        let sent = async {
            if call.keys.iter().any(|key| key.form == Form::Wide) {
                return self.sweep(&call.keys).await;
            }
            let mut slot = self.link.lock().await;
            // After an error its answers may be out of step, so it is put back only on success.
            let mut link = match slot.take() {
                Some(link) => link,
                None => Link::open(&self.server, self.timeout).await?,
            };
            self.send_on(&mut link, call).await?;
            *slot = Some(link);
            Ok(())
        };
        sent.await.map_err(|error| Failure::Failed(self.explain(&error)))
    }

    async fn probe(&self) -> Result<(), Problem> {
        let asked = async {
            Link::open(&self.server, self.timeout)
                .await?
                .exchange(&[b"version\r\n".into()], &["VERSION"])
                .await
        };
        asked.await.map_err(|error| self.explain(&error))
    }
}
