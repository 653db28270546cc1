//! Finding a binlog position up to which every transaction can be seen, without taking a lock.
//!
//! Both servers write a transaction to the binlog, and send it to replicas, before they commit it.

use std::time::{Duration, Instant};

use super::locks::{begin_consistent_read, snapshot_position};
use super::server::Source;
use crate::base::{Error, Result, Setback};
use crate::binlog::SourcePosition;
use crate::catalog::TableName;
use crate::sql::{Connection, quote_text};

const LONGEST_PAUSE: Duration = Duration::from_millis(20);
/// MariaDB's committed position leaves out whether an XA COMMIT has reached the engine, which takes microseconds.
const XA_PATIENCE: Duration = Duration::from_millis(50);
const EVENTS_LOOKED_AT: usize = 5_000;

impl Source {
    /// Returns the binlog's end at the call, or a later position, once all before it is committed.
    /// `connection` must not be in a transaction. `tables` are locked for a moment on a server that leaves no other way.
    pub(crate) fn await_commits(&self, connection: &mut Connection, tables: &[&TableName]) -> Result<SourcePosition> {
        let logged = connection.binlog_status()?.position;
        let patience = self.settings.lock_wait.0;
        let is_committed = if connection.version().is_mariadb() {
            self.await_xa_commits(connection)?;
            // The position passes through variables that all sessions share, so a reading can be torn.
            self.wait_until(patience, || {
                Ok(snapshot_position(connection)? >= logged && snapshot_position(connection)? >= logged)
            })?
        } else if self.await_mysql_commits(connection, &logged)? {
            true
        } else if connection.row("SELECT @@global.binlog_order_commits")?.text(0) == "0" {
            let (position, _) = begin_consistent_read(self, connection, tables, false)?;
            return connection.execute("ROLLBACK").map(|()| position);
        } else {
            false
        };
        let late = || Error::passing(Setback::LockWait, "the source is slow to commit what it has logged");
        is_committed.then_some(logged).ok_or_else(late)
    }

    fn await_xa_commits(&self, connection: &mut Connection) -> Result<()> {
        let mut prepared = || -> Result<Vec<String>> {
            Ok(connection.rows_unless_denied("XA RECOVER")?.iter().flatten().map(|row| row.text(3)).collect())
        };
        let mut open = prepared()?;
        let has_ended = || {
            if !open.is_empty() {
                let still = prepared()?;
                open.retain(|id| still.contains(id));
            }
            Ok(open.is_empty())
        };
        self.wait_until(XA_PATIENCE, has_ended).map(drop)
    }

    /// From its logging to its commit, a transaction owns its GTID, or else is counted as anonymous.
    fn await_mysql_commits(&self, connection: &mut Connection, logged: &SourcePosition) -> Result<bool> {
        let row = connection.row("SELECT @@global.gtid_owned, @@global.gtid_mode, @@global.binlog_order_commits")?;
        let (may_be_anonymous, is_ordered) = (row.text(1) != "ON", row.text(2) == "1");
        let (mut owned, mut tries) = (parse_owned(&row.text(0)), 0);
        self.wait_until(self.settings.lock_wait.0, || {
            if !owned.is_empty() {
                let still = owned_gtids(connection)?;
                owned.retain(|gtid| still.contains(gtid));
            }
            if !owned.is_empty() || !may_be_anonymous {
                return Ok(owned.is_empty());
            }
            // Commits are in the binlog's order, so those that are open are the last ones logged.
            tries += 1;
            let later = if is_ordered && tries > 2 { transactions_after(connection, logged)? } else { 0 };
            let open = connection.row("SHOW GLOBAL STATUS LIKE 'Ongoing\\_anonymous\\_transaction\\_count'")?;
            Ok(open.number::<usize>(1)? <= later)
        })
    }

    /// False if `holds` does not within `patience`.
    fn wait_until(&self, patience: Duration, mut holds: impl FnMut() -> Result<bool>) -> Result<bool> {
        let began = Instant::now();
        while !holds()? {
            if began.elapsed() > patience {
                return Ok(false);
            }
            self.stop.sleep(began.elapsed().min(LONGEST_PAUSE))?;
        }
        Ok(true)
    }
}

/// The transactions that have a GTID and are not committed yet, each as `uuid:tag:number#thread`.
pub(super) fn owned_gtids(connection: &mut Connection) -> Result<Vec<String>> {
    Ok(parse_owned(&connection.row("SELECT @@global.gtid_owned")?.text(0)))
}

/// The entries of `gtid_owned`, which reads `uuid:7#thread:tag:8#thread,uuid:...`, each with its server and tag.
fn parse_owned(text: &str) -> Vec<String> {
    let mut owned = Vec::new();
    for (server, list) in text.split(',').filter_map(|server| server.trim().split_once(':')) {
        let mut tag = "";
        for entry in list.split(':') {
            if entry.contains('#') { owned.push(format!("{server}:{tag}:{entry}")) } else { tag = entry }
        }
    }
    owned
}

/// At least so many transactions were logged after `position`.
fn transactions_after(connection: &mut Connection, position: &SourcePosition) -> Result<usize> {
    let (file, offset) = (quote_text(&position.file), position.offset);
    let events = connection.rows(&format!("SHOW BINLOG EVENTS IN {file} FROM {offset} LIMIT {EVENTS_LOOKED_AT}"))?;
    Ok(events.iter().filter(|event| event.text(2) == "Anonymous_Gtid").count())
}
