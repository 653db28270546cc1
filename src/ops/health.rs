use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Error, Kind};

/// Whether fkrelay is following its source, and which of its parts have given up.
#[derive(Clone, Default)]
pub struct Health(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    ready: bool,
    failures: BTreeMap<String, Error>,
}

impl Health {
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
        state.ready && state.failures.is_empty()
    }

    pub(super) fn failures(&self) -> BTreeMap<String, Error> {
        self.0.lock().failures.clone()
    }
}
