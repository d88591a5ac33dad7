use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, LazyLock, Mutex};

use super::*;

pub fn http() -> &'static reqwest::blocking::Client {
    static CLIENT: LazyLock<reqwest::blocking::Client> = LazyLock::new(|| {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        reqwest::blocking::Client::builder().no_proxy().pool_max_idle_per_host(0).build().unwrap()
    });
    &CLIENT
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

#[derive(Clone, Debug)]
pub struct Response {
    /// Zero drops the connection.
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Response {
    pub fn new(status: u16, body: impl ToString) -> Response {
        Response { status, headers: Vec::new(), body: body.to_string() }
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Response {
        self.headers.push((name.into(), value.to_string()));
        self
    }
}

/// An origin or a receiver that the test scripts.
pub struct Web {
    pub port: u16,
    answered: Arc<Mutex<Vec<(Request, u16)>>>,
}

impl Web {
    pub fn start(handler: impl Fn(&Request) -> Response + Send + Sync + 'static) -> Web {
        let port = free_port();
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let (handler, answered) = (Arc::new(handler), Arc::new(Mutex::new(Vec::new())));
        let log = Arc::downgrade(&answered);
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (handler, Some(log)) = (Arc::clone(&handler), log.upgrade()) else { return };
                std::thread::spawn(move || {
                    let mut reader = BufReader::new(stream);
                    while let Some(request) = read_request(&mut reader) {
                        let Response { status, headers, body } = handler(&request);
                        log.lock().unwrap().push((request, status));
                        let headers: String = headers
                            .iter()
                            .map(|(name, value)| format!("{name}: {value}\r\n"))
                            .collect();
                        let reply = format!(
                            "HTTP/1.1 {status} X\r\n{headers}content-length: {}\r\n\r\n{body}",
                            body.len()
                        );
                        if status == 0 || reader.get_mut().write_all(reply.as_bytes()).is_err() {
                            return;
                        }
                    }
                });
            }
        });
        Web { port, answered }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn requests(&self) -> Vec<Request> {
        self.answered.lock().unwrap().iter().map(|(request, _)| request.clone()).collect()
    }

    pub fn accepted(&self) -> Vec<Request> {
        self.answered
            .lock()
            .unwrap()
            .iter()
            .filter(|(_, status)| *status / 100 == 2)
            .map(|(request, _)| request.clone())
            .collect()
    }

    /// The keys in the webhook calls that were accepted.
    pub fn keys(&self) -> std::collections::BTreeSet<String> {
        let events = self.accepted().into_iter().flat_map(|request| {
            serde_json::from_str::<Vec<serde_json::Value>>(&request.body).unwrap()
        });
        events.filter_map(|event| event["key"].as_str().map(str::to_owned)).collect()
    }
}

impl Drop for Web {
    fn drop(&mut self) {
        self.answered = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn read_request(reader: &mut BufReader<TcpStream>) -> Option<Request> {
    let mut lines =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let mut words = first.split(' ').map(str::to_owned);
    let headers: BTreeMap<String, String> = lines
        .filter_map(|line| {
            line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().to_owned()))
        })
        .collect();
    let mut body =
        vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).ok()?;
    Some(Request {
        method: words.next()?,
        target: words.next()?,
        headers,
        body: String::from_utf8(body).unwrap(),
    })
}

/// A value that a test changes while a handler reads it.
#[derive(Clone, Default)]
pub struct Knob<T>(Arc<Mutex<T>>);

impl<T: Clone> Knob<T> {
    pub fn new(value: T) -> Knob<T> {
        Knob(Arc::new(Mutex::new(value)))
    }

    pub fn get(&self) -> T {
        self.0.lock().unwrap().clone()
    }

    pub fn set(&self, value: T) {
        *self.0.lock().unwrap() = value;
    }
}

/// A webhook receiver that answers with the knob's status.
pub fn receiver(status: u16) -> (Web, Knob<u16>) {
    let knob = Knob::new(status);
    let status = knob.clone();
    (Web::start(move |_| Response::new(status.get(), "")), knob)
}
