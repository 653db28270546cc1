//! Accepting clients.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::link::{Link, lost};
use super::login::{Gate, Login};
use super::metrics;
use super::protocol::{code, encode_error, refusal};
use super::session::{ClientSession, Service};
use super::settings::Settings;
use super::timeouts::SourceTimeout;
use crate::base::{Error, Result, Stop};
use crate::log::Log;
use crate::sql::Endpoint;

/// How long a last word to either side may take.
const PARTING: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(20);
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);

/// The bound port at which clients reach fkrelay.
pub struct Listener {
    socket: std::net::TcpListener,
    settings: Settings,
    gate: Gate,
}

impl Listener {
    /// Checks the settings and takes the port. `None` if no address is configured.
    pub fn bind(settings: &Settings) -> Result<Option<Self>> {
        let Some(listen) = &settings.listen else { return Ok(None) };
        let addresses = resolve(listen)?;
        if settings.users.is_empty() && addresses.iter().any(|address| !address.ip().to_canonical().is_loopback()) {
            return Err(Error::config(format!(
                "{listen} is not a loopback address, and the source would take every client for fkrelay's host"
            ))
            .remedy("list the users who may log in as serve.users, or listen on 127.0.0.1"));
        }
        let Settings { login_timeout, idle_timeout, read_timeout, write_timeout, source_timeout, .. } = settings;
        let timeouts = [login_timeout, idle_timeout, read_timeout, write_timeout, source_timeout];
        if settings.max_connections == 0 || timeouts.iter().any(|timeout| timeout.0.is_zero()) {
            return Err(Error::config(
                "serve.max_connections, login_timeout, idle_timeout, read_timeout, write_timeout and source_timeout \
                 must be above zero",
            ));
        }
        let gate = Gate::new(settings)?;
        let socket = std::net::TcpListener::bind(&addresses[..]).map_err(|error| {
            Error::config(format!("cannot listen on {listen}: {error}")).remedy("choose another address or port")
        })?;
        Ok(Some(Self { socket, settings: settings.clone(), gate }))
    }

    /// Serves until `stop`. Of `source`, only the address and the TLS settings are used.
    pub async fn run(self, log: Log, source: watch::Receiver<Endpoint>, stop: Stop) -> Result<()> {
        let Self { socket, settings, gate } = self;
        while log.is_in_first_snapshot() || log.is_thinned() {
            if tokio::time::timeout(LOOK_EVERY, stop.requested()).await.is_ok() {
                return Ok(());
            }
        }
        let socket = socket.set_nonblocking(true).and_then(|()| TcpListener::from_std(socket));
        let socket = socket.map_err(|error| Error::internal(format!("cannot listen: {error}")))?;
        if let Ok(address) = socket.local_addr() {
            tracing::info!("serving clients on {address}");
        }
        let places = Arc::new(Semaphore::new(settings.max_connections as usize));
        let service = Arc::new(Service { log, source_timeout: SourceTimeout::new(&settings), settings, gate });
        metrics::CONNECTIONS.set(0);
        // Dropping the set closes every connection.
        let mut clients = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                () = stop.requested() => return Ok(()),
                Some(_) = clients.join_next() => continue,
                accepted = socket.accept() => accepted,
            };
            let (socket, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a client: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let Ok(mut client) = Link::new(socket) else { continue };
            let (service, endpoint) = (Arc::clone(&service), source.borrow().clone());
            let place = Arc::clone(&places).try_acquire_owned();
            clients.spawn(async move {
                let Ok(_place) = place else {
                    metrics::count_refusal("connections");
                    let error = refusal(code::TOO_MANY_CONNECTIONS, "too many connections (serve.max_connections)");
                    return part(&mut client, peer, &error, false).await;
                };
                metrics::CONNECTIONS.inc();
                attend(&service, client, peer, &endpoint).await;
                metrics::CONNECTIONS.dec();
            });
        }
    }
}

fn resolve(listen: &str) -> Result<Vec<SocketAddr>> {
    let addresses = match listen.parse::<u16>() {
        Ok(port) => ("127.0.0.1", port).to_socket_addrs(),
        Err(_) => listen.to_socket_addrs(),
    };
    addresses.map(Iterator::collect).map_err(|error| {
        Error::config(format!("{listen:?} is not an address to listen on: {error}"))
            .remedy("write it as 127.0.0.1:3307, or as a port alone")
    })
}

async fn attend(service: &Service, mut client: Link, peer: SocketAddr, endpoint: &Endpoint) {
    let deadline = Instant::now() + service.settings.login_timeout.0;
    let mut source = match connect(endpoint, deadline).await {
        Ok(source) => source,
        Err(error) => {
            if error.kind() == std::io::ErrorKind::TimedOut {
                metrics::count_timeout("login");
            }
            let error = refusal(code::UNAVAILABLE, format!("the source cannot be reached: {error}"));
            return part(&mut client, peer, &error, false).await;
        }
    };
    let mut login = Login::new(&service.gate, &mut client, &mut source);
    let outcome = timeout_at(deadline, login.run(endpoint)).await.unwrap_or_else(|_| {
        metrics::count_refusal("timeout");
        metrics::count_timeout("login");
        Err(lost("the login takes longer than serve.login_timeout"))
    });
    match outcome {
        Ok(Some(identity)) => {
            let mut session = ClientSession::new(service, client, source, identity);
            if let Err(error) = session.run().await {
                part(&mut session.client, peer, &error, true).await;
            }
            let _ = timeout(PARTING, session.quit()).await;
        }
        Ok(None) => tracing::info!("the source refused client {peer}"),
        Err(error) => {
            let _ = timeout(PARTING, login.abandon()).await;
            let is_greeted = login.is_greeted;
            part(&mut client, peer, &error, is_greeted).await;
        }
    }
}

async fn connect(endpoint: &Endpoint, deadline: Instant) -> std::io::Result<Link> {
    Link::new(timeout_at(deadline, TcpStream::connect((endpoint.host.as_str(), endpoint.port))).await??)
}

/// Tells the client why its connection ends, if the error is meant for it.
async fn part(client: &mut Link, peer: SocketAddr, error: &Error, is_greeted: bool) {
    let Some(code) = error.server_code() else {
        return tracing::debug!("client {peer} is gone: {}", error.cause());
    };
    tracing::warn!("client {peer} gets error {code}: {}", error.cause());
    if !client.outbox.is_mid_packet {
        let _ = timeout(PARTING, client.send(&encode_error(code, error.cause(), is_greeted))).await;
    }
}
