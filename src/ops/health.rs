use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::{Error, Kind, heartbeat};

/// Whether fkrelay is following its source, and which of its parts have given up.
#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<HealthState>>);

#[derive(Default)]
struct HealthState {
    ready: bool,
    /// How long the main loop may stand still and count as ready.
    longest_stall: Option<Duration>,
    failures: BTreeMap<String, Error>,
}

impl Health {
    pub(crate) fn with_longest_stall(limit: Duration) -> Self {
        Self(Arc::new(Mutex::new(HealthState { longest_stall: Some(limit), ..HealthState::default() })))
    }

    pub fn set_ready(&self, ready: bool) {
        self.0.lock().ready = ready;
    }

    /// Records that `component` has stopped for good. A requested stop is no failure.
    pub fn fail(&self, component: &str, error: &Error) {
        if error.kind() != Kind::Stopped {
            self.0.lock().failures.entry(component.to_owned()).or_insert_with(|| error.clone());
        }
    }

    pub(super) fn is_ready(&self) -> bool {
        let state = self.0.lock();
        state.ready
            && state.failures.is_empty()
            && state.longest_stall.is_none_or(|limit| heartbeat::stalled_for() < limit)
    }

    /// How long the main loop has stood still. Zero unless it claims to be following the source.
    pub(super) fn stalled_for(&self) -> Duration {
        if self.0.lock().ready { heartbeat::stalled_for() } else { Duration::ZERO }
    }

    pub(super) fn failures(&self) -> BTreeMap<String, Error> {
        self.0.lock().failures.clone()
    }
}
