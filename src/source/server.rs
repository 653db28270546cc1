//! The server being followed, among those that the settings name.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use tokio::sync::watch;

use super::settings::Settings;
use super::spool::SpoolLimits;
use crate::base::{DataDir, Error, Result, Stop};
use crate::sql::{Connection, Endpoint, Oracle};

/// The way to connect to the server that fkrelay follows. Its clones all move on together at a failover.
#[derive(Clone)]
pub struct Source {
    pub(super) settings: Settings,
    pub(super) endpoints: Vec<Endpoint>,
    pub(super) current: Arc<watch::Sender<Endpoint>>,
    /// fkrelay's own id as a replica, and the one that it has without `source.server_id`.
    replica_id: Arc<AtomicU32>,
    derived_id: u32,
    /// Set when the server has stopped being fit to follow, so that it is joined and checked again.
    pub(super) must_rejoin: Arc<AtomicBool>,
    pub(super) spool: SpoolLimits,
    pub(crate) stop: Stop,
}

impl Source {
    /// A transaction that takes more than `spool_bytes` waits on disk.
    pub fn new(settings: &Settings, dir: &DataDir, spool_bytes: usize, stop: &Stop) -> Result<Self> {
        let spool = SpoolLimits { memory_bytes: spool_bytes, folder: dir.scratch()?.into() };
        Self::known_as(dir.id(), settings, spool, stop)
    }

    /// For queries alone: it has no data directory, and is not to be followed.
    pub(crate) fn for_queries(settings: &Settings) -> Result<Self> {
        Self::known_as("", settings, SpoolLimits { memory_bytes: 0, folder: PathBuf::new().into() }, &Stop::default())
    }

    fn known_as(id: &str, settings: &Settings, spool: SpoolLimits, stop: &Stop) -> Result<Self> {
        if settings.timeout.0.as_millis() < 100 {
            return Err(Error::config("source.timeout is below 100ms").remedy("give it a duration such as \"30s\""));
        }
        // Far above the ids that people give servers, and within a signed 32-bit number.
        let derived_id = 0x4000_0000 | crc32fast::hash(id.as_bytes()) >> 2;
        let endpoints = settings.endpoints()?;
        Ok(Self {
            settings: settings.clone(),
            current: Arc::new(watch::Sender::new(endpoints[0].clone())),
            endpoints,
            replica_id: Arc::new(settings.server_id.unwrap_or(derived_id).into()),
            derived_id,
            must_rejoin: Arc::default(),
            spool,
            stop: stop.clone(),
        })
    }

    /// The same source, for work that ends when `stop` is requested.
    pub(crate) fn until(&self, stop: &Stop) -> Self {
        Self { stop: stop.clone(), ..self.clone() }
    }

    pub(super) fn replica_id(&self) -> u32 {
        self.replica_id.load(Ordering::Relaxed)
    }

    /// Leaves `source.server_id` to another member. Returns false if it cannot, or has no such id.
    pub fn yield_server_id(&self) -> bool {
        let yields = self.settings.may_share_server_id
            && self.replica_id.swap(self.derived_id, Ordering::Relaxed) != self.derived_id;
        if yields {
            tracing::info!("another member may have source.server_id, so this one takes {}", self.derived_id);
        }
        yields
    }

    /// The same source, for a dump that must not displace the stream's.
    pub(super) fn beside(&self) -> Self {
        Self { replica_id: Arc::new((!self.derived_id).into()), ..self.clone() }
    }

    pub fn connect(&self) -> Result<Connection> {
        let endpoint = self.current.borrow().clone();
        Connection::open_until(&endpoint, &self.stop)
    }

    /// Connects, and fails unless every preflight check passes.
    pub fn connect_checked(&self) -> Result<Connection> {
        let mut connection = self.connect()?;
        super::preflight::require(&mut connection, self)?;
        Ok(connection)
    }

    pub fn oracle(&self) -> Oracle {
        Oracle::new(self.endpoints.clone(), self.stop.clone()).following(self.watch_endpoint())
    }

    /// Watches the address of the server being followed, which changes on failover.
    pub fn watch_endpoint(&self) -> watch::Receiver<Endpoint> {
        self.current.subscribe()
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }
}
