//! Whether the server is a replica that keeps what it applies out of its binlog, and so shows fkrelay nothing.

use super::dump::REPORTED_HOST;
use super::variables::Variables;
use crate::base::Result;
use crate::binlog::{Gtid, GtidState};
use crate::sql::{Connection, Row};

/// Whether a server's binlog has the changes that it applies from other servers.
pub(super) enum Logging {
    /// It logs what it applies, or is no replica.
    Complete,
    Incomplete {
        setting: String,
        evidence: String,
    },
    /// A Galera node that leaves the other nodes' writes out.
    OfOneNode {
        setting: String,
    },
    /// The user may not ask, and nothing else tells.
    Unknown {
        setting: String,
    },
}

pub(super) fn logging(connection: &mut Connection) -> Result<Logging> {
    let settings =
        connection.rows("SHOW GLOBAL VARIABLES WHERE Variable_name IN ('log_replica_updates', 'log_slave_updates')")?;
    let Some(setting) = settings.first().filter(|row| row.text(1) != "ON").map(|row| row.text(0)) else {
        return Ok(Logging::Complete);
    };
    if Variables::load(connection)?.is_on("wsrep_on") {
        return Ok(Logging::OfOneNode { setting });
    }
    let evidence = match connection.rows_unless_denied(connection.version().show_replica_status())? {
        Some(sources) if sources.is_empty() => return Ok(Logging::Complete),
        Some(_) => Some("a replica".to_owned()),
        None if connection.version().is_mariadb() => signs_of_replication(connection)?,
        None => None,
    };
    Ok(match evidence {
        Some(evidence) => Logging::Incomplete { setting, evidence },
        None => Logging::Unknown { setting },
    })
}

/// Whether the server applies another's binlog just now.
pub(super) fn is_replicating(connection: &mut Connection) -> Result<bool> {
    if connection.version().is_mariadb() {
        return Ok(connection.rows("SHOW GLOBAL STATUS LIKE 'Slaves\\_running'")?.iter().any(|row| row.text(1) != "0"));
    }
    let sources = connection.rows(connection.version().show_replica_status())?;
    let applier = |row: &Row| {
        ["Replica_SQL_Running", "Slave_SQL_Running"].into_iter().find_map(|it| row.column_that_begins_with(it))
    };
    Ok(sources.iter().any(|row| applier(row).is_some_and(|at| row.text(at) == "Yes")))
}

/// What MariaDB shows to a user without `SLAVE MONITOR`.
fn signs_of_replication(connection: &mut Connection) -> Result<Option<String>> {
    if is_replicating(connection)? {
        return Ok(Some("a running replica".to_owned()));
    }
    let row = connection.row("SELECT @@global.gtid_slave_pos, @@global.gtid_binlog_pos")?;
    let (applied, logged) = (GtidState::parse(&row.text(0))?, GtidState::parse(&row.text(1))?);
    // A promoted replica keeps its applied position, but its own transactions are numbered past it.
    let is_overtaken = |applied: Gtid| {
        logged.latest_by_domain().any(|logged| {
            matches!((logged, applied), (Gtid::MariaDb { domain, sequence, .. }, Gtid::MariaDb { domain: same, sequence: earlier, .. })
                if domain == same && sequence >= earlier)
        })
    };
    let unlogged = applied.latest_by_domain().find(|gtid| !is_overtaken(*gtid));
    Ok(unlogged.map(|gtid| format!("a server that has applied {gtid} and has not logged it")))
}

/// The server id, host and port of all but fkrelays that replicate from this server. `None` if that cannot be asked.
pub fn listed_replicas(connection: &mut Connection) -> Result<Option<Vec<[String; 3]>>> {
    if !connection.version().has_sound_replica_list() {
        return Ok(None);
    }
    let replicas = connection.rows_unless_denied(connection.version().show_replicas())?;
    let listing = |row: &Row| {
        // Under show_replica_auth_info, a user and a password come before the port.
        let port = row.column_that_begins_with("Port").unwrap_or(2);
        Some([0, 1, port].map(|at| row.text(at))).filter(|[_, host, _]| host != REPORTED_HOST)
    };
    Ok(replicas.map(|rows| rows.iter().filter_map(listing).collect()))
}
