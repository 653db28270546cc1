//! The servers write the CREATE TABLE of a row-logged CREATE ... SELECT, or of a copy of a
//! temporary table, themselves: in UTF-8 with backslash escapes, whatever the logged session says.

use super::context::{Context, mode};
use super::{Effect, Statement};
use crate::base::{Error, Result};
use crate::binlog::Session;

/// The session in which the server would have written `statement`, if it may have and that matters.
pub fn servers_session(context: &Context<'_>, statement: &Statement<'_>) -> Option<Session> {
    let text = str::from_utf8(statement.sql.starts_with(b"CREATE ").then_some(statement.sql)?).ok()?;
    let has_layout = text.lines().next()?.ends_with(" (") && text.contains("(\n  ") && text.contains("\n)");
    let charset_matters = !text.is_ascii() && !context.client_charset.starts_with("utf8");
    let mode_matters = text.contains('\\') && context.has_mode(mode::NO_BACKSLASH_ESCAPES);
    (has_layout && (charset_matters || mode_matters)).then(|| Session {
        client_collation: 0,
        sql_mode: statement.session.sql_mode & !mode::NO_BACKSLASH_ESCAPES,
        ..statement.session.clone()
    })
}

/// Picks between the readings of a statement as the client's text and as the server's.
pub fn choose(statement: &Statement<'_>, clients: Result<Effect>, servers: Result<Effect>) -> Result<Effect> {
    let created = |effect: &Effect| match effect {
        Effect::Schema { change, .. } => change.tables.first().and_then(|table| table.after.clone()),
        _ => None,
    };
    match (clients, servers) {
        (Err(error), _) | (_, Err(error)) if error.kind() != crate::base::Kind::Unreadable => Err(error),
        // Only MySQL itself writes this ending.
        (_, servers) if statement.sql.ends_with(b" START TRANSACTION") => servers,
        (Ok(clients), Ok(servers)) => match (created(&clients), created(&servers)) {
            (None, None) => Ok(clients),
            (Some(one), Some(other)) if one.difference(&other).is_none() => Ok(clients),
            _ => Err(Error::unreadable(
                "the client or the server may have written this CREATE TABLE, and its names or labels depend on which",
            )
            .remedy("create tables in sessions that use UTF-8 and backslash escapes")),
        },
        (Err(_), reading) | (reading, Err(_)) => reading,
    }
}
