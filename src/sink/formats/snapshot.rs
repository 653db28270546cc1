//! Where each row of a snapshot stands in it, for the markers of its beginning and end.

use std::rc::Rc;

use super::encoder::{Compiled, SnapshotPlace};
use crate::log::Piece;

/// The rows of one table that are being published as a snapshot.
pub struct SnapshotPart<F> {
    pub table: Rc<Compiled<F>>,
    pub piece: Piece,
    pub rows: u64,
    pub seen: u64,
}

impl<F> SnapshotPart<F> {
    pub fn next_place(&mut self) -> SnapshotPlace {
        self.seen += 1;
        match (self.seen == 1 && self.piece.opens_table, self.seen == self.rows && self.piece.closes_table) {
            _ if self.piece.is_requested => SnapshotPlace::Incremental,
            (_, true) if self.piece.is_of_last_table => SnapshotPlace::Last,
            (_, true) => SnapshotPlace::LastOfTable,
            (true, _) if self.piece.is_of_first_table => SnapshotPlace::First,
            (true, _) => SnapshotPlace::FirstOfTable,
            _ => SnapshotPlace::Middle,
        }
    }
}
