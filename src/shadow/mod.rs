//! shadow

mod settings;

pub use settings::{GapPolicy, Settings};
