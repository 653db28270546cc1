//! How long a logged-in client, and the source on its behalf, may keep fkrelay waiting.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::link::{Direction, Link, Timeout, lost};
use super::protocol::{code, refusal};
use super::settings::Settings;
use super::{login, metrics};
use crate::base::{Error, Result};

/// The time-out for a client that is in the middle of sending or receiving.
pub struct ClientTimeout {
    pub read: Duration,
    pub write: Duration,
}

impl Timeout for ClientTimeout {
    fn expire(&self, peer: SocketAddr, direction: Direction) -> BoxFuture<'_, Error> {
        let (limit, reason, cause) = match direction {
            Direction::Read => (self.read, "read", "it stops in the middle of sending (serve.read_timeout)"),
            Direction::Write => (self.write, "write", "it takes no data (serve.write_timeout)"),
        };
        Box::pin(async move {
            sleep(limit).await;
            metrics::count_timeout(reason);
            tracing::warn!("client {peer} is disconnected: {cause}");
            lost(cause)
        })
    }
}

/// The time-out for the source.
/// A long query is as silent as a frozen server, but only the server that runs it still greets a new connection.
pub struct SourceTimeout {
    /// The silence after which the source is probed, and the time that it has to greet.
    period: Duration,
    /// Ends the wait whatever the probes say: behind a load balancer they may reach another server.
    longest: Duration,
    /// The last probe of each address. All clients share them, so that many long queries cost one.
    probes: Mutex<HashMap<SocketAddr, Probe>>,
}

#[derive(Clone, Copy)]
struct Probe {
    ended: Instant,
    is_frozen: bool,
}

impl SourceTimeout {
    pub fn new(settings: &Settings) -> Arc<Self> {
        Arc::new(Self { period: settings.source_timeout.0, longest: settings.idle_timeout.0, probes: Mutex::default() })
    }

    async fn until_frozen(self: &Arc<Self>, address: SocketAddr) {
        loop {
            sleep(self.period).await;
            // In its own task, as an answer to the query must not cut a probe short: the source
            // counts broken handshakes, and blocks the host that they come from.
            if tokio::spawn(Arc::clone(self).is_frozen(address)).await.unwrap_or(false) {
                return;
            }
        }
    }

    async fn is_frozen(self: Arc<Self>, address: SocketAddr) -> bool {
        let mut probes = self.probes.lock().await;
        probes.retain(|_, probe| probe.ended.elapsed() < self.period);
        if let Some(probe) = probes.get(&address) {
            return probe.is_frozen;
        }
        let greeted = timeout(self.period, await_greeting(address)).await;
        // Only silence counts. A server that has gone closes the client's connection too.
        let is_frozen = greeted.is_err();
        if let Ok(Ok((mut source, greeting))) = greeted {
            let _ = timeout(self.period, login::decline(&mut source, &greeting)).await;
        }
        probes.insert(address, Probe { ended: Instant::now(), is_frozen });
        is_frozen
    }
}

async fn await_greeting(address: SocketAddr) -> Result<(Link, Vec<u8>)> {
    let mut source = TcpStream::connect(address).await.and_then(Link::new).map_err(lost)?;
    source.read(login::MAX_PACKET_BYTES).await.map(|greeting| (source, greeting))
}

impl Timeout for Arc<SourceTimeout> {
    fn expire(&self, peer: SocketAddr, _: Direction) -> BoxFuture<'_, Error> {
        Box::pin(async move {
            let cause = match timeout(self.longest, self.until_frozen(peer)).await {
                Ok(()) => "the source answers neither this command nor a new connection (serve.source_timeout)",
                Err(_) => "the source has not answered this command within serve.idle_timeout",
            };
            metrics::count_timeout("source");
            refusal(code::UNAVAILABLE, cause)
        })
    }
}
