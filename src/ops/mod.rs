//! What operators see of a running fkrelay: metrics, probes, and the control socket behind
//! `status`, `verify`, `snapshot`, `keep` and `migrate`.
//!
//! Nothing here is needed to resume. A crash leaves a dead socket, which the next start replaces.

mod control;
mod health;
mod http;
mod monitor;
mod settings;
mod status;
mod table_status;

pub use control::{ControlRequest, is_running, request_changed_keys, request_errand};
pub use health::Health;
pub use monitor::{ErrandHandler, Monitor};
pub use settings::{LogFormat, LogLevel, Settings};
pub use status::Status;
