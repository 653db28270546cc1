//! Connections between two uses. They are closed when the account has no other left.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::connection::Connection;

type ParkingPlace = Mutex<Option<Connection>>;

static SLOTS: Mutex<Vec<Weak<ParkingPlace>>> = Mutex::new(Vec::new());

/// A place for one connection, which may be gone when its owner returns.
pub struct Parked(Arc<ParkingPlace>);

impl Default for Parked {
    fn default() -> Self {
        let (slot, mut slots) = (Arc::default(), SLOTS.lock());
        slots.retain(|slot| slot.strong_count() > 0);
        slots.push(Arc::downgrade(&slot));
        Self(slot)
    }
}

impl Parked {
    pub fn take(&self) -> Option<Connection> {
        self.0.lock().take()
    }

    pub fn put(&self, connection: Connection) {
        *self.0.lock() = Some(connection);
    }

    pub fn close(&self) {
        self.take().into_iter().for_each(Connection::close);
    }
}

pub(super) fn close_all() {
    let slots: Vec<_> = SLOTS.lock().iter().filter_map(Weak::upgrade).collect();
    slots.into_iter().for_each(|slot| Parked(slot).close());
}
