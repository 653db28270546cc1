use super::readers::{Audience, Readers};
use crate::base::Stop;
use crate::sink::{Inheritance, Selection, TablePatterns};
use crate::{log, shadow};

/// What the relay is told by the config.
#[derive(Clone)]
pub struct Options {
    pub shadow: shadow::Settings,
    pub log: log::Settings,
    /// What the sink publishes. `None` without a sink.
    pub selection: Option<Selection>,
    /// The tables whose DDL publishes no difference.
    pub history: Option<TablePatterns>,
    pub audience: Audience,
    pub(crate) inheritance: Inheritance,
    pub memory_bytes: usize,
    pub stop: Stop,
}

impl Options {
    /// The readers that the config names.
    pub(crate) fn readers(&self) -> Readers {
        Readers::new(self.audience, self.selection.as_ref(), &self.inheritance, &self.shadow)
    }
}
