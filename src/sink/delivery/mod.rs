//! Getting records to standard output or Kafka, and keeping count of how far that has got. It knows no format.

pub mod kafka;
pub mod lag;
pub mod pump;
mod skimmer;
pub mod stdout;
pub mod take_over;
