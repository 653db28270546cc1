//! A port between a client and a real server, at which a test can meddle.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// Returns a new port. `serve` gets each of its clients with a connection to port `inner`, and must not block.
pub fn start_proxy(inner: u16, serve: impl Fn(TcpStream, TcpStream) + Send + 'static) -> u16 {
    let listener = TcpListener::bind(("127.0.0.1", 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            if let Ok(server) = TcpStream::connect(("127.0.0.1", inner)) {
                serve(client, server);
            }
        }
    });
    port
}

/// Copies one direction unchanged, in the background, and closes `to` when `from` ends.
pub fn pass_on(from: &TcpStream, to: &TcpStream) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    std::thread::spawn(move || (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
}

/// A network link that can be cut. While it is, nothing passes and nothing is closed, as when a cable is pulled.
#[derive(Clone, Default)]
pub struct Cable(Arc<AtomicBool>);

impl Cable {
    /// Returns a port that leads to `inner` through this link.
    pub fn lead_to(&self, inner: u16) -> u16 {
        let cable = self.clone();
        start_proxy(inner, move |client, server| {
            cable.carry(&client, &server);
            cable.carry(&server, &client);
        })
    }

    pub fn set_cut(&self, is_cut: bool) {
        self.0.store(is_cut, Ordering::Relaxed);
    }

    fn carry(&self, from: &TcpStream, to: &TcpStream) {
        let (mut from, mut to, is_cut) = (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(&self.0));
        to.set_nodelay(true).unwrap();
        std::thread::spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            loop {
                let length = from.read(&mut buffer).unwrap_or(0);
                while is_cut.load(Ordering::Relaxed) {
                    std::thread::sleep(Duration::from_millis(20));
                }
                if length == 0 || to.write_all(&buffer[..length]).is_err() {
                    return to.shutdown(Shutdown::Both);
                }
            }
        });
    }
}
