//! source

mod settings;

pub use settings::Settings;
