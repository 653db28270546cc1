//! The user's triggers, which must move to the copy, and the *fence*: triggers that refuse every write.

use regex::bytes::Regex;
use serde::{Deserialize, Serialize};

use super::session::{WriteSession, text_and_mode};
use crate::base::{Error, Kind, Result, crash};
use crate::catalog::{TableName, working};
use crate::sql::{Connection, quote_name, quote_text};

const EVENTS: [&str; 3] = ["INSERT", "UPDATE", "DELETE"];

/// One of the user's triggers, with all that it takes to make it again on another table.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Trigger {
    pub name: String,
    /// When it fires, such as `BEFORE INSERT`.
    moment: String,
    /// The account that it runs as, as SQL.
    definer: String,
    /// The statement that brings back the session in which it was made.
    session: String,
    /// What it runs, in the character set of the session in which it was made.
    #[serde(with = "hex")]
    body: Vec<u8>,
}

/// The names of all of a table's triggers, in the order in which they fire, with their moments and definers.
fn listed(connection: &mut Connection, table: &TableName) -> Result<Vec<[String; 3]>> {
    let rows = connection.rows(&format!(
        "SELECT trigger_name, CONCAT(action_timing, ' ', event_manipulation), definer, event_object_table \
         FROM information_schema.triggers WHERE event_object_schema = {} AND event_object_table = {} \
         ORDER BY 2, action_order",
        quote_text(&table.database),
        quote_text(&table.table)
    ))?;
    // MariaDB compares those names without regard to case.
    Ok(rows.iter().filter(|row| row.text(3) == table.table).map(|row| [0, 1, 2].map(|at| row.text(at))).collect())
}

pub(super) fn names_on(connection: &mut Connection, table: &TableName) -> Result<Vec<String>> {
    Ok(listed(connection, table)?.into_iter().map(|[name, ..]| name).collect())
}

impl Trigger {
    /// The user's triggers on `table`.
    pub fn all_on(connection: &mut Connection, table: &TableName) -> Result<Vec<Self>> {
        let own = listed(connection, table)?.into_iter().filter(|[name, ..]| !working::is_working(name));
        own.map(|listing| Self::load(connection, table, listing)).collect()
    }

    fn load(connection: &mut Connection, table: &TableName, [name, moment, definer]: [String; 3]) -> Result<Self> {
        // Only this has the body as it was written: `information_schema` drops escapes and character sets.
        let row = connection.row(&format!("SHOW CREATE TRIGGER {}", TableName::new(&table.database, &name)))?;
        let (statement, charset) = (row.bytes(2).unwrap_or_default(), row.text(3));
        let head = Regex::new(r"(?i-u)\bFOR\s+EACH\s+ROW\b\s*").ok().and_then(|pattern| pattern.find(statement));
        let names_survive =
            charset.starts_with("utf8") || [&name, &definer, &table.table].iter().all(|it| it.is_ascii());
        let head = head.filter(|_| names_survive).ok_or_else(|| {
            Error::new(
                Kind::Source,
                format!("the trigger {} of {table} cannot be made again exactly", quote_name(&name)),
            )
            .remedy("make it anew from a UTF-8 session, with no comment inside FOR EACH ROW")
        })?;
        let definer = match definer.rsplit_once('@').unwrap_or((&definer, "")) {
            (role, "") => quote_name(role),
            (user, host) => format!("{}@{}", quote_name(user), quote_name(host)),
        };
        let [mode, charset, collation] = [1, 3, 4].map(|at| quote_text(&row.text(at)));
        let session =
            format!("SET sql_mode = {mode}, character_set_client = {charset}, collation_connection = {collation}");
        Ok(Self { name, moment: moment.replace(',', " OR "), definer, session, body: statement[head.end()..].to_vec() })
    }

    pub fn create(&self, session: &mut WriteSession, name: &str, table: &TableName) -> Result<()> {
        let Self { moment, definer, body, .. } = self;
        let (name, own_name) = (quote_name(name), quote_name(&table.table));
        let head = format!("CREATE DEFINER={definer} TRIGGER {name} {moment} ON {own_name} FOR EACH ROW ");
        session.main.execute(&format!("USE {}", quote_name(&table.database)))?;
        session.main.execute(&self.session)?;
        let created = session.main.execute_bytes(&[head.as_bytes(), body].concat());
        session.main.execute(&text_and_mode())?;
        created.map_err(|error| error.at(format!("the trigger {}", quote_name(&self.name))))
    }
}

/// Moves those of `triggers` that have not moved yet. No write may be possible meanwhile.
pub(super) fn move_all(
    session: &mut WriteSession,
    triggers: &[Trigger],
    from: &TableName,
    to: &TableName,
) -> Result<()> {
    if triggers.is_empty() {
        return Ok(());
    }
    let (left, moved) = (names_on(&mut session.main, from)?, names_on(&mut session.main, to)?);
    for trigger in triggers.iter().filter(|trigger| !moved.contains(&trigger.name)) {
        if left.contains(&trigger.name) {
            drop_trigger(session, from, &trigger.name)?;
        }
        trigger.create(session, &trigger.name, to)?;
        crash::point("migrate-step");
    }
    Ok(())
}

fn drop_trigger(session: &mut WriteSession, table: &TableName, name: &str) -> Result<()> {
    session.step(table, &format!("DROP TRIGGER IF EXISTS {}", TableName::new(&table.database, name)))
}

/// Has the server refuse every write to `table`. Cascades fire no trigger, and go on.
pub(super) fn put_up_fence(session: &mut WriteSession, table: &TableName) -> Result<()> {
    let message = quote_text("fkrelay migrate is replacing this table; if that lasts, run it again");
    EVENTS.iter().try_for_each(|event| {
        let name = TableName::new(&table.database, &working::stand_in(table, &event.to_lowercase()));
        let refusal = format!("SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = {message}");
        session.step(table, &format!("CREATE TRIGGER {name} BEFORE {event} ON {table} FOR EACH ROW {refusal}"))
    })
}

pub(super) fn fence_of(session: &mut WriteSession, table: &TableName) -> Result<Vec<String>> {
    Ok(names_on(&mut session.main, table)?.into_iter().filter(|name| working::is_working(name)).collect())
}

pub(super) fn is_fenced(session: &mut WriteSession, table: &TableName) -> Result<bool> {
    Ok(fence_of(session, table)?.len() == EVENTS.len())
}

pub(super) fn take_down_fence(session: &mut WriteSession, table: &TableName) -> Result<()> {
    fence_of(session, table)?.iter().try_for_each(|name| drop_trigger(session, table, name))
}
