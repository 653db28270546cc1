//! The request to stop, shared by threads and async tasks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use crate::base::{Error, Result};

#[derive(Clone, Default)]
pub struct Stop(Arc<Signal>);

#[derive(Default)]
struct Signal {
    requested: AtomicBool,
    lock: Mutex<()>,
    threads: Condvar,
    tasks: Notify,
}

impl Stop {
    pub fn request(&self) {
        let _guard = self.0.lock.lock();
        self.0.requested.store(true, Ordering::SeqCst);
        self.0.threads.notify_all();
        self.0.tasks.notify_waiters();
    }

    pub fn is_requested(&self) -> bool {
        self.0.requested.load(Ordering::SeqCst)
    }

    /// Fails with `Kind::Stopped` once a stop is requested.
    pub fn check(&self) -> Result<()> {
        if self.is_requested() { Err(Error::stopped()) } else { Ok(()) }
    }

    /// Sleeps, or fails with `Kind::Stopped` as soon as a stop is requested.
    pub fn sleep(&self, duration: Duration) -> Result<()> {
        let mut guard = self.0.lock.lock();
        self.0.threads.wait_while_for(&mut guard, |()| !self.is_requested(), duration);
        self.check()
    }

    pub async fn requested(&self) {
        let notified = self.0.tasks.notified();
        if !self.is_requested() {
            notified.await;
        }
    }
}

/// Stops the threads that work for its owner, when that goes.
pub struct StopOnDrop(pub Stop);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.request();
    }
}
