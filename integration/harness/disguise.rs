//! A port at which a real server looks like one that cannot be run here.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;

use super::{Server, start_proxy};

/// The URL of a port that passes on each packet, in both directions, after `edit`. If that returns false, the
/// connection is cut. The server must not use TLS, nor checksums if its events are to be edited.
pub fn edited_url(server: &Server, edit: impl Fn(&mut [u8], bool) -> bool + Send + Sync + 'static) -> String {
    let edit = Arc::new(edit);
    let port = start_proxy(server.port, move |client, server| {
        let upward = (client.try_clone().unwrap(), server.try_clone().unwrap(), false);
        for (mut from, mut to, is_reply) in [upward, (server, client, true)] {
            let edit = Arc::clone(&edit);
            std::thread::spawn(move || {
                to.set_nodelay(true).unwrap();
                while let Ok(mut packet) = read_packet(&mut from)
                    && edit(&mut packet[4..], is_reply)
                    && to.write_all(&packet).is_ok()
                {}
                to.shutdown(Shutdown::Both)
            });
        }
    });
    format!("mysql://root@127.0.0.1:{port}")
}

/// Where the server says the first of a pair of `words`, fkrelay hears the second, and the other way round.
pub fn disguised_url(server: &Server, words: &'static [(&str, &str)]) -> String {
    edited_url(server, move |packet, is_reply| {
        for &(real, shown) in words {
            let (from, to) = if is_reply { (real, shown) } else { (shown, real) };
            while let Some(at) = find(packet, from) {
                packet[at..at + from.len()].copy_from_slice(to.as_bytes());
            }
        }
        true
    })
}

pub fn find(bytes: &[u8], text: &str) -> Option<usize> {
    bytes.windows(text.len()).position(|part| part == text.as_bytes())
}

fn read_packet(from: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut packet = vec![0; 4];
    from.read_exact(&mut packet)?;
    packet.resize(4 + u32::from_le_bytes([packet[0], packet[1], packet[2], 0]) as usize, 0);
    from.read_exact(&mut packet[4..]).map(|()| packet)
}
