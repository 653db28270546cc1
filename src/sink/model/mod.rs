//! What is published, in terms of no format and no destination. It imports neither of the other two layers.

pub mod fingerprint;
pub mod inheritance;
pub mod json;
pub mod output;
pub mod patterns;
pub mod plan;
pub mod read_back;
pub mod relay_link;
pub mod selection;
pub mod settings;
pub mod statement;
pub mod typos;
mod value_flow;
pub mod working_copy;
