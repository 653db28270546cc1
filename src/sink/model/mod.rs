//! What is published, in terms of no format and no destination. It imports neither of the other two layers.

pub mod json;
pub mod output;
pub mod plan;
pub mod selection;
pub mod settings;
pub mod statement;
mod working_copy;
