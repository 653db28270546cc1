//! What `fkrelay check` tries beyond the settings: each first step of a run, so that it fails where a run would.

use super::hosting::Hosting;
use super::locks::{may_not_lock, unreadable, with_reading_remedy};
use super::preflight::{Checks, Finding, Warning};
use super::server::Source;
use super::snapshot::format_at;
use super::variables::Variables;
use crate::base::{Error, Kind, Result};
use crate::catalog::{Catalog, Dialect, Table, TableName};
use crate::chunk::ChunkKey;
use crate::sql::{Connection, Grants};

/// One connection for the binlog, one for a reader of tables, and one for a question or a second look at the binlog.
const LEAST_CONNECTIONS: u32 = 3;

/// What a run would do with the source's tables.
pub struct Intent<'a> {
    pub reads: &'a dyn Fn(&Table) -> bool,
    pub sets_aside: bool,
    /// The most rows and bytes of a chunk. `None` if all tables are read at one position.
    pub chunk: Option<(u64, u64)>,
}

impl Checks {
    /// Tries a run's first steps on a source that has passed the preflight. `catalog` was loaded under `dialect`.
    pub fn try_running(
        &mut self,
        source: &Source,
        connection: &mut Connection,
        (catalog, dialect): (&Catalog, &Dialect),
        intent: &Intent<'_>,
    ) -> Result<()> {
        let variables = Variables::load(connection)?;
        self.warnings.extend(Hosting::find(connection, &variables)?.retention_warning(&variables));
        if !self.check_connections(connection)? {
            return Ok(());
        }
        self.judge("the binlog", "readable", format_at(source, &connection.binlog_status()?.position).map(drop))?;
        self.judge(
            "the tables in cascades",
            "all visible and understood",
            catalog.require_whole_cascades(dialect, true),
        )?;
        let read: Vec<&Table> = catalog.tables().map(|table| &**table).filter(|table| (intent.reads)(table)).collect();
        let opaque = catalog.opaque_tables().filter(|(name, _)| !catalog.is_in_cascade(name));
        let mut refused: Vec<_> = opaque.map(|(name, opaque)| (name.clone(), opaque.error.clone())).collect();
        refused.extend(unreadable(source, &Vec::from_iter(read.iter().map(|table| table.name.clone())))?);
        let read = Vec::from_iter(read.into_iter().filter(|table| refused.iter().all(|(name, _)| *name != table.name)));
        refused.extend(unlockable(connection, &variables, &read, intent)?);
        for (name, error) in refused {
            let error = with_reading_remedy(error);
            // A table that has transactions is read together with all others, or not at all.
            let is_alone = intent.chunk.is_some() || catalog.table(&name).is_none_or(|it| !it.is_transactional());
            if intent.sets_aside && !catalog.is_in_cascade(&name) && (is_alone || error.server_code().is_some()) {
                let doubt = format!("it will be set aside, and have no snapshot: {}", error.cause());
                self.warnings.push(Warning { setting: name.to_string(), doubt, mend: error.remedy_text().to_owned() });
            } else {
                self.judge(&name.to_string(), "readable", Err(error))?;
            }
        }
        Ok(())
    }

    fn check_connections(&mut self, connection: &mut Connection) -> Result<bool> {
        let row = connection.row("SELECT @@session.max_user_connections")?;
        let (limit, account) = (row.number::<i64>(0)?, Grants::load(connection)?.account);
        let is_enough = limit == 0 || limit >= LEAST_CONNECTIONS.into();
        let (expected, mend) =
            (format!("at least {LEAST_CONNECTIONS}"), format!("ALTER USER {account} WITH MAX_USER_CONNECTIONS 10;"));
        let finding = || Finding::new("max_user_connections", &limit.to_string(), &expected, &mend, is_enough);
        self.findings.extend((limit != 0).then(finding));
        Ok(is_enough)
    }

    /// Only a failure that will last is a finding.
    fn judge(&mut self, subject: &str, expected: &str, outcome: Result<()>) -> Result<()> {
        self.findings.push(match outcome {
            Ok(()) => Finding::new(subject, expected, expected, "", true),
            Err(error) if error.kind() == Kind::Connection => return Err(error),
            Err(error) => Finding::new(subject, error.cause(), expected, error.remedy_text(), false),
        });
        Ok(())
    }
}

/// The tables that must be read in one transaction, under a lock that the user cannot take.
fn unlockable(
    connection: &mut Connection,
    variables: &Variables,
    tables: &[&Table],
    intent: &Intent<'_>,
) -> Result<Vec<(TableName, Error)>> {
    let grants = Grants::load(connection)?;
    let may_lock = grants.reach("LOCK TABLES");
    let finds_position = connection.version().is_mariadb()
        || variables.is_on("gtid_mode")
        || (grants.is_global("RELOAD") && grants.is_global("PROCESS"));
    let mut refused = Vec::new();
    for table in tables.iter().filter(|table| !(table.is_transactional() && finds_position)) {
        if may_lock.covers(&table.name.database) {
            continue;
        }
        let is_read_whole = match intent.chunk {
            None => true,
            Some(chunk) => ChunkKey::of(table).is_none() && exceeds(connection, table, chunk)?,
        };
        refused.extend(is_read_whole.then(|| (table.name.clone(), may_not_lock(&table.name))));
    }
    Ok(refused)
}

/// Reads no more than a chunk would.
fn exceeds(connection: &mut Connection, table: &Table, (rows, bytes): (u64, u64)) -> Result<bool> {
    let lengths = table.columns.iter().map(|it| format!("IFNULL(LENGTH({}), 0)", crate::sql::quote_name(&it.name)));
    let (length, name) = (Vec::from_iter(lengths).join(" + "), &table.name);
    let first = format!("SELECT {length} length FROM {name} LIMIT {}", rows + 1);
    Ok(connection.row(&format!("SELECT COUNT(*) > {rows} OR SUM(length) > {bytes} FROM ({first}) first"))?.text(0)
        == "1")
}
