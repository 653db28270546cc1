//! InnoDB's rules: from a parent's change, the catalog and the shadow, to the children's changes.
//!
//! It keeps nothing of its own. InnoDB works depth first, through the parent's indexes in order,
//! each index's keys by name, and each key's children in the order of the child's index. That
//! order decides the outcome when two paths reach one row, so it is followed here.

mod plan;
mod read_ahead;
mod walk;

pub use plan::{Edge, Planner};
pub use read_ahead::ReadAhead;
pub use walk::{CascadeListener, CascadeWalk, Group, UnreadChildren};
