use crate::sink::Selection;
use crate::stop::Stop;
use crate::{log, shadow};

/// What the relay is told by the config.
pub struct Options {
    pub shadow: shadow::Settings,
    pub log: log::Settings,
    /// What the sink publishes. `None` without a sink.
    pub selection: Option<Selection>,
    pub memory_bytes: usize,
    pub stop: Stop,
}
