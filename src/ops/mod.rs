//! What operators see of a running fkrelay: metrics, probes, and the control socket behind
//! `status`, `verify` and `keep`.
//!
//! Nothing here is needed to resume. A crash leaves a dead socket, which the next start replaces.

mod control;
mod health;
mod http;
mod monitor;
mod settings;
mod status;

pub(crate) use control::request_keep;
pub use control::request_verify;
pub use health::Health;
pub(crate) use monitor::KeepHandler;
pub use monitor::{Monitor, VerifyHandler};
pub use settings::{LogFormat, LogLevel, Settings};
pub use status::Status;
