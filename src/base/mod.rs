//! What all other modules build on: errors, stopping, threads, metrics, and the files of the data directory.

mod allocator;
mod clock;
pub mod crash;
mod credentials;
mod data_dir;
mod error;
mod flavor;
pub mod heartbeat;
mod metrics;
mod retry;
mod room;
mod stop;
mod text_file;
pub mod threads;
mod units;
mod waits;

pub use allocator::Allocator;
pub use clock::since_epoch;
pub use credentials::{FromFiles, Password};
pub use data_dir::*;
pub use error::{Error, Kind, OnDisk, Result, Setback, catch_panic};
pub use flavor::{Flavor, ServerVersion};
pub use metrics::{Counter, Counters, Gauge, Gauges};
pub use retry::{Backoff, MOST_ATTEMPTS, Retry, Work};
pub use room::{Room, free_and_total};
pub use stop::{Stop, StopOnDrop};
pub use text_file::{read_password, read_text, read_text_up_to};
pub use units::{Period, Size, parse_duration};
pub use waits::{Peer, Waiting};
