use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};

use super::*;

/// Passes TCP connections on to a port. It can stall and cut them.
pub struct Relay {
    pub port: u16,
    shared: Arc<(Mutex<State>, Condvar)>,
}

#[derive(Default)]
struct State {
    /// `None` refuses connections.
    target: Option<u16>,
    is_stalled: bool,
    /// The first megabyte that clients sent.
    sent: Vec<u8>,
    streams: Vec<TcpStream>,
}

impl Relay {
    pub fn to(target: u16) -> Relay {
        let port = free_port();
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let shared = Arc::new((
            Mutex::new(State { target: Some(target), ..State::default() }),
            Condvar::new(),
        ));
        let weak = Arc::downgrade(&shared);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(shared) = weak.upgrade() else { return };
                let Some(target) = shared.0.lock().unwrap().target else { continue };
                let Ok(server) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                for (from, to, is_client) in [(&client, &server, true), (&server, &client, false)] {
                    let (from, to, shared) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(&shared));
                    std::thread::spawn(move || pump(from, to, is_client, &shared));
                }
                shared.0.lock().unwrap().streams.extend([client, server]);
            }
        });
        Relay { port, shared }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn sent(&self) -> String {
        String::from_utf8_lossy(&self.shared.0.lock().unwrap().sent).into_owned()
    }

    pub fn stall(&self, is_stalled: bool) {
        self.shared.0.lock().unwrap().is_stalled = is_stalled;
        self.shared.1.notify_all();
    }

    pub fn redirect(&self, target: Option<u16>) {
        self.shared.0.lock().unwrap().target = target;
        self.cut();
    }

    pub fn cut(&self) {
        for stream in self.shared.0.lock().unwrap().streams.drain(..) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

fn pump(
    mut from: TcpStream,
    mut to: TcpStream,
    is_client: bool,
    (state, changed): &(Mutex<State>, Condvar),
) {
    let _ = to.set_nodelay(true);
    let mut buffer = [0; 16 << 10];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let mut state =
            changed.wait_while(state.lock().unwrap(), |state| state.is_stalled).unwrap();
        if is_client && state.sent.len() < 1 << 20 {
            state.sent.extend(&buffer[..length]);
        }
        drop(state);
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.cut();
        self.stall(false);
    }
}
