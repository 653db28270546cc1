//! A port between a client and a real server, at which a test can meddle.

use std::net::{Shutdown, TcpListener, TcpStream};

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
