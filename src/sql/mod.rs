//! SQL connections to a server, and quoting. Calls block; each connection has its own runtime.

mod connection;
mod coverage;
mod endpoint;
mod failure;
mod fragment;
mod give_way;
mod grants;
mod login;
mod oracle;
mod parked;
mod silence;

pub use connection::{BinlogStatus, Connection, Row};
pub(crate) use coverage::ranges_cover;
pub use endpoint::{Endpoint, Secret, TlsMode, TlsSettings};
pub use failure::describe_failure;
pub(crate) use failure::{blame_remote_table, is_of_remote_table};
pub(crate) use fragment::enclose;
pub(crate) use give_way::GivingWay;
pub(crate) use grants::{Grants, Reach, like_pattern};
pub(crate) use login::set_sql_mode;
pub use oracle::Oracle;
pub(crate) use parked::Parked;
pub(crate) use silence::silent;

/// An identifier, safe under every `sql_mode`.
pub fn quote_name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// A string literal, for the `sql_mode` that [`Connection`] sets.
pub fn quote_text(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "''").replace('\0', "\\0"))
}
