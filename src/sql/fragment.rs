//! SQL that a user has written, as a part of one of fkrelay's queries.

use std::fmt::Display;

use super::connection::Connection;
use super::quote_text;
use crate::base::{Error, Kind, Result};

/// Puts `sql` in parentheses once the server, which only parses it here, has shown that it is one
/// expression: text that closes the parentheses or ends the statement cannot parse in both frames.
pub fn enclose(connection: &mut Connection, table: &impl Display, sql: &str) -> Result<String> {
    let enclosed = format!("({sql}\n)");
    for frame in [enclosed.clone(), format!("CASE WHEN {sql}\n THEN 1 END")] {
        let query = quote_text(&format!("SELECT 1 FROM {table} WHERE {frame}"));
        connection.execute(&format!("PREPARE fkrelay_fragment FROM {query}")).map_err(|error| match error.kind() {
            Kind::Source if error.server_code() != Some(1205) => {
                Error::config(error.cause()).remedy("give one SQL expression that only reads")
            }
            _ => error,
        })?;
    }
    Ok(enclosed)
}
