//! Read-only questions about a server's foreign keys. Nothing here writes, locks or keeps state.

mod relation;

pub use relation::{ParentServer, Relation};

/// A number of bytes, rounded for people.
pub fn in_units(bytes: u64) -> String {
    let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
    match units.into_iter().find(|(_, bits)| bytes >> bits > 0) {
        Some((unit, bits)) => format!("{:.1} {unit}", bytes as f64 / (1_u64 << bits) as f64),
        None => format!("{bytes} B"),
    }
}
