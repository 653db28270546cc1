//! Questions about a server's foreign keys: their graph, what a statement would do, and orphans.
//!
//! Every session here is read-only and reads without row locks. Nothing is kept between runs.

mod cell;
mod graph;
mod impact;
mod names;
mod orphans;
mod relation;
mod schema;
mod summary;

pub use graph::Graph;
pub use impact::{Impact, ImpactStatement};
pub use names::{counted, first_few, in_units, label, parse_table, printable, table_label, unquote};
pub use orphans::{BatchPace, Orphans};
pub use relation::Relation;
pub use schema::ServerSchema;
pub use summary::Summary;
