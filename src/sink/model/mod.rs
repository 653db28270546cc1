//! What is published, in terms of no format and no destination. It imports neither of the other two layers.

pub mod inheritance;
pub mod json;
pub mod output;
pub mod patterns;
pub mod plan;
pub mod selection;
pub mod settings;
pub mod statement;
pub mod typos;
mod value_flow;
pub mod working_copy;
