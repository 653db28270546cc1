//! The other servers that a migration concerns: those that could write to its tables too, and replicas that filter.

use std::collections::BTreeSet;

use super::plan::Plan;
use super::replicas::{Replica, Replicas, field};
use super::settings::Settings;
use crate::base::{Error, Kind, Result};
use crate::catalog::TableName;
use crate::source::listed_replicas;
use crate::sql::{Connection, Row, like_pattern};

/// Fails if another server may take writes to the tables, or a replica would stop at the migration's statements.
pub(super) fn check(connection: &mut Connection, settings: &Settings, plan: &Plan, found: &Replicas) -> Result<()> {
    let (replicas, connections): (Vec<Replica>, Vec<Connection>) =
        found.reached.iter().filter_map(|endpoint| Replica::ask(endpoint).ok()).unzip();
    connections.into_iter().for_each(Connection::close);
    require_one_writer(connection, &replicas, plan)?;
    require_that_replicas_follow(connection, &replicas, settings, plan)
}

/// A lock here does not stop a write there, which would arrive after the swap in the table's old form.
fn require_one_writer(connection: &mut Connection, replicas: &[Replica], plan: &Plan) -> Result<()> {
    let refuse = |cause: String, remedy: &str| Err(Error::new(Kind::Source, cause).remedy(remedy));
    if is_in_multi_primary_group(connection)? {
        let cause =
            "this server is one of several primaries in a replication group, and a lock here stops no write there";
        return refuse(cause.to_owned(), "switch the group to single-primary mode for the migration");
    }
    let Some(channels) = connection.rows_unless_denied(connection.version().show_replica_status())? else {
        // Without SLAVE MONITOR, MariaDB still tells how many channels are running.
        let running = connection.rows("SHOW GLOBAL STATUS LIKE 'Slaves\\_running'")?;
        return match running.iter().any(|row| row.text(1) != "0") {
            true => {
                refuse("this server replicates from another".to_owned(), "GRANT SLAVE MONITOR ON *.* to the account")
            }
            false => Ok(()),
        };
    };
    for channel in channels.iter().filter(|channel| plan.followed.iter().any(|table| applies(channel, table))) {
        let [host, port, id] = ["Host", "Port", "Server_Id"].map(|name| {
            [format!("Source_{name}"), format!("Master_{name}")].iter().map(|it| field(channel, it)).collect::<String>()
        });
        if !replicas.iter().any(|replica| replica.server_id == id && replica.is_read_only) {
            return refuse(
                format!("this server replicates from {host}:{port}, which may take writes to the tables too"),
                "migrate on that server. If it is a standby, make it read_only and name it with --replica; if the \
                 channel is a leftover, remove it with RESET REPLICA ALL",
            );
        }
    }
    Ok(())
}

fn is_in_multi_primary_group(connection: &mut Connection) -> Result<bool> {
    let mode = connection.rows("SHOW GLOBAL VARIABLES LIKE 'group\\_replication\\_single\\_primary\\_mode'")?;
    if mode.first().is_none_or(|row| row.text(1) == "ON") {
        return Ok(false);
    }
    let members = "SELECT 1 FROM performance_schema.replication_group_members WHERE member_state <> 'OFFLINE'";
    Ok(!connection.rows(members)?.is_empty())
}

/// One RENAME swaps all tables, so a replica must have all of them and their copies, or none.
fn require_that_replicas_follow(
    connection: &mut Connection,
    replicas: &[Replica],
    settings: &Settings,
    plan: &Plan,
) -> Result<()> {
    let renamed = Vec::from_iter(plan.copied().iter().flat_map(|table| [&table.name, &table.copy, &table.old]));
    for replica in replicas {
        for channel in &replica.channels {
            let (taken, left): (Vec<&TableName>, Vec<_>) = renamed.iter().partition(|table| applies(channel, table));
            if let (Some(taken), Some(left)) = (taken.first(), left.first()) {
                let cause = format!("the replica {} would stop: it applies {taken}, and not {left}", replica.endpoint);
                return Err(Error::new(Kind::Source, cause)
                    .remedy("have its filters let both pass, or use the server's own ALTER"));
            }
        }
    }
    let databases = BTreeSet::from_iter(renamed.iter().map(|table| &table.database));
    if databases.len() <= 1 || settings.pacing.replicas_unfiltered {
        return Ok(());
    }
    let is_reached = |[id, ..]: &[String; 3]| replicas.iter().any(|replica| replica.server_id == *id);
    let remedy = match listed_replicas(connection)? {
        Some(listed) if listed.iter().all(is_reached) => return Ok(()),
        Some(_) => "name each replica that was not reached with --replica, so that its filters are read, or",
        None if connection.version().is_mariadb() => {
            "GRANT REPLICATION MASTER ADMIN ON *.* to the account, so that it can list the replicas, or"
        }
        None => "this server cannot list its replicas: if none of them filters,",
    };
    let why = match plan.tables.iter().find(|table| table.copy.database != table.name.database) {
        Some(table) => format!("the copy of {} needs a database of its own for the names of its checks", table.name),
        None => "the tables that change are in several databases".to_owned(),
    };
    Err(Error::new(Kind::Source, format!("{why}, which would stop a replica that filters by database"))
        .remedy(format!("{remedy} add --replicas-unfiltered")))
}

/// Whether a replication channel's filters let changes to `table` pass, by the order in which the servers try them.
fn applies(channel: &Row, table: &TableName) -> bool {
    let list = |name: &str| {
        let names = field(channel, &format!("Replicate_{name}"));
        Vec::from_iter(names.split(',').filter(|name| !name.is_empty()).map(str::to_owned))
    };
    let (full_name, databases) = (format!("{}.{}", table.database, table.table), list("Do_DB"));
    let is_database_passed = match databases.is_empty() {
        true => !list("Ignore_DB").contains(&table.database),
        false => databases.contains(&table.database),
    };
    let names = |filter: &str| list(filter).contains(&full_name);
    let matches =
        |filter: &str| list(filter).iter().filter_map(|it| like_pattern(it)).any(|it| it.is_match(&full_name));
    let passes_by_default = list("Do_Table").is_empty() && list("Wild_Do_Table").is_empty();
    let passes_by_pattern = matches("Wild_Do_Table") || (passes_by_default && !matches("Wild_Ignore_Table"));
    is_database_passed && (names("Do_Table") || (!names("Ignore_Table") && passes_by_pattern))
}
