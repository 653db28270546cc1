//! The server's time zone and `sql_mode`, under which its own ALTER would read the change and compute values.
//!
//! fkrelay's own statements need another session: only in UTC does each moment have one name, and a key may be February 30.

use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::sql::{Connection, quote_text, set_sql_mode};

/// Strict, so that a value which does not fit is an error. A zero id stays zero, as it does in an ALTER.
const STRICT: &str = "STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,NO_ENGINE_SUBSTITUTION";
/// The modes that decide the result of an expression or a conversion. The others decide how SQL is read, or refuse zero dates.
const MODES_FOR_VALUES: [&str; 6] = [
    "ALLOW_INVALID_DATES",
    "ERROR_FOR_DIVISION_BY_ZERO",
    "NO_UNSIGNED_SUBTRACTION",
    "PAD_CHAR_TO_FULL_LENGTH",
    "TIME_ROUND_FRACTIONAL",
    "TIME_TRUNCATE_FRACTIONAL",
];
/// TRADITIONAL stands for the other two, among others that the server lists beside it.
const MODES_AGAINST_ZERO_DATES: [&str; 3] = ["NO_ZERO_DATE", "NO_ZERO_IN_DATE", "TRADITIONAL"];

/// They are stored in the journal, so that all of a copy is made under the same ones.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct ServerRules {
    sql_mode: String,
    time_zone: String,
    pub is_utc: bool,
}

/// The assignments that make fkrelay's own session.
pub(super) fn own_session() -> String {
    format!("time_zone = '+00:00', {}", set_sql_mode(&format!("{STRICT},ALLOW_INVALID_DATES")))
}

/// Runs `work` with `assignments` in force, and then goes back to fkrelay's own session.
pub(super) fn within<T>(
    connection: &mut Connection,
    assignments: &str,
    work: impl FnOnce(&mut Connection) -> Result<T>,
) -> Result<T> {
    connection.execute(&format!("SET {assignments}"))?;
    let outcome = work(connection);
    let restored = connection.execute(&format!("SET {}", own_session()));
    outcome.and_then(|outcome| restored.map(|()| outcome))
}

impl ServerRules {
    pub fn load(connection: &mut Connection) -> Result<Self> {
        let row = connection.row("SELECT @@global.sql_mode, @@global.time_zone, @@global.system_time_zone")?;
        let zone = row.text(if row.text(1) == "SYSTEM" { 2 } else { 1 });
        let is_utc = ["+00:00", "UTC", "Etc/UTC"].contains(&zone.as_str());
        Ok(Self { sql_mode: row.text(0), time_zone: row.text(1), is_utc })
    }

    pub fn has_mode(&self, name: &str) -> bool {
        self.sql_mode.split(',').any(|mode| mode == name)
    }

    /// The `sql_mode` in which the user's clauses are read. A zero date that is a default already must not forbid every change.
    pub fn mode_for_clauses(&self, definition: &str) -> String {
        let has_zero_default = definition.contains(" DEFAULT '0000-00-00");
        let is_kept = |mode: &&str| !(has_zero_default && MODES_AGAINST_ZERO_DATES.contains(mode));
        Vec::from_iter(self.sql_mode.split(',').filter(is_kept)).join(",")
    }

    /// The assignments for a statement that computes or converts values.
    ///
    /// It lets zero dates pass, or MySQL would take each TIMESTAMP through local time and lose the repeated hour.
    /// The comparison looks for the [forbidden ones](Self::forbidden_dates) instead.
    pub fn for_values(&self) -> String {
        self.with_modes(STRICT)
    }

    /// The assignments for a DELETE, which computes the row's entries in an index. If it gets others than the INSERT
    /// did, the index is corrupt and the server can crash. Its keys may be dates that do not exist.
    pub fn for_deletes(&self) -> String {
        self.with_modes("ALLOW_INVALID_DATES")
    }

    fn with_modes(&self, own: &'static str) -> String {
        let modes = MODES_FOR_VALUES.into_iter().filter(|mode| self.has_mode(mode)).chain([own]);
        format!("{}, sql_mode = '{}'", self.for_zone(), Vec::from_iter(modes).join(","))
    }

    pub fn for_zone(&self) -> String {
        format!("time_zone = {}", quote_text(&self.time_zone))
    }

    /// A pattern of LIKE for the dates that the server would not let a change make.
    pub fn forbidden_dates(&self) -> Option<&'static str> {
        match (self.has_mode("NO_ZERO_DATE"), self.has_mode("NO_ZERO_IN_DATE")) {
            (_, true) => Some("'%-00%'"),
            (true, false) => Some("'0000-00-00%'"),
            (false, false) => None,
        }
    }

    /// SQL, for a session in UTC, for what the server's clock showed at `timestamp`.
    pub fn local_time(&self, timestamp: &str) -> String {
        // The zero TIMESTAMP is in no zone.
        format!("IFNULL(CONVERT_TZ({timestamp}, '+00:00', {}), {timestamp})", quote_text(&self.time_zone))
    }
}
