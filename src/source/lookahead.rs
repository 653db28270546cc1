//! Reading the binlog beyond where the stream stands.

use super::dump::Dump;
use super::locks::{impatient_connection, touch};
use super::server::Source;
use crate::base::{Result, heartbeat};
use crate::binlog::event::kind;
use crate::binlog::{QueryEvent, SourcePosition, TableMap};
use crate::catalog::ddl::{Statement, Subjects};
use crate::catalog::{Dialect, TableName};
use crate::sql::{Connection, Oracle};

/// DDL is logged moments after it takes effect, and no server writes this much in between.
const MOST_BYTES: usize = 64 << 20;

impl Source {
    /// Shows `judge` the statements after `from`, until it has a verdict or rows of `table` are logged.
    /// DDL on `table` that had taken effect at `from` is among them: it holds the table's lock until it is logged.
    pub(crate) fn look_for_ddl(
        &self,
        from: &SourcePosition,
        table: &TableName,
        mut judge: impl FnMut(&QueryEvent<'_>) -> Result<Option<bool>>,
    ) -> Result<bool> {
        let mut connection = impatient_connection(self)?;
        let (mut position, mut bytes) = (from.clone(), 0);
        for waits_for_lock in [false, true] {
            if waits_for_lock && let Err(error) = connection.execute(&touch([table].into_iter())) {
                // The table may be gone, or be locked for something later.
                error.server_code().ok_or(error)?;
            }
            let end = connection.binlog_status()?.position;
            if position >= end {
                continue;
            }
            let mut dump = Dump::look_back(self, &position)?;
            while dump.position < end {
                let received = dump.expect()?;
                let event = received.event();
                heartbeat::note();
                bytes += event.body.len();
                let verdict = match event.header.kind {
                    _ if bytes > MOST_BYTES => Some(false),
                    kind::TABLE_MAP => {
                        let map = TableMap::parse(TableMap::split_id(event.body)?.1)?;
                        (TableName::new(map.database, map.table) == *table).then_some(false)
                    }
                    other if QueryEvent::is_kind(other) => judge(&QueryEvent::parse(&event)?)?,
                    _ => None,
                };
                if let Some(verdict) = verdict {
                    connection.close();
                    return Ok(verdict);
                }
            }
            position = end;
        }
        connection.close();
        Ok(false)
    }

    /// Whether no DDL on `table` has been logged after `from`. False also where that is too far to look, or the looking fails.
    pub(crate) fn is_unchanged_since(
        &self,
        from: &SourcePosition,
        table: &TableName,
        dialect: &Dialect,
        oracle: &mut Oracle,
    ) -> bool {
        let mut look = || -> Result<bool> {
            let ends = self.connect()?.once(Connection::binlog_files)?;
            let Some(end) = ends.last().filter(|end| *end > from) else { return Ok(true) };
            if from.bytes_up_to(&ends) > MOST_BYTES as u64 {
                return Ok(false);
            }
            let mut dump = Dump::look_back(self, from)?;
            while dump.position < *end {
                let received = dump.expect()?;
                heartbeat::note();
                if QueryEvent::is_kind(received.event().header.kind) {
                    let query = QueryEvent::parse(&received.event())?;
                    let database = &String::from_utf8_lossy(query.database);
                    let statement = Statement { sql: &query.sql, database, session: &query.session()? };
                    if Subjects::of(dialect, &statement, oracle)?.0.has_table(table) {
                        return Ok(false);
                    }
                }
            }
            Ok(true)
        };
        look().unwrap_or(false)
    }
}
