//! Finding the source's replicas, and theirs, so that a migration can heed their lag and their filters.

use std::collections::BTreeSet;
use std::time::Duration;

use super::settings::Settings;
use crate::base::Result;
use crate::source::listed_replicas;
use crate::sql::{Connection, Endpoint, Row};

/// A replica may give an address that leads nowhere from here.
const PATIENCE: Duration = Duration::from_secs(2);
const LACKS_PRIVILEGE: u16 = 1227;

/// A server that answers, and what it says of itself.
pub(super) struct Replica {
    pub endpoint: Endpoint,
    pub server_id: String,
    pub is_read_only: bool,
    pub channels: Vec<Row>,
}

#[derive(Default)]
pub(super) struct Replicas {
    /// Those whose lag counts: all that `--replica` names, and those that were found and are not delayed on purpose.
    pub throttling: Vec<Endpoint>,
    /// All that have answered.
    pub reached: Vec<Endpoint>,
    /// A sentence for each other one.
    pub left_out: Vec<String>,
}

impl Replica {
    pub fn ask(endpoint: &Endpoint) -> Result<(Self, Connection)> {
        let mut connection = Connection::open(endpoint)?.for_quick_calls();
        let row = connection.row("SELECT @@global.server_id, @@global.read_only")?;
        let (server_id, is_read_only) = (row.text(0), !["0", "OFF"].contains(&&*row.text(1)));
        let channels = connection.rows(connection.version().show_replica_status())?;
        Ok((Self { endpoint: endpoint.clone(), server_id, is_read_only, channels }, connection))
    }

    fn is_delayed(&self) -> bool {
        self.channels.iter().any(|channel| !["", "0"].contains(&&*field(channel, "SQL_Delay")))
    }
}

/// Empty if the server has no such column.
pub(super) fn field(channel: &Row, name: &str) -> String {
    channel.column_that_begins_with(name).map(|at| channel.text(at)).unwrap_or_default()
}

impl Replicas {
    pub fn find(source: &mut Connection, settings: &Settings) -> Result<Self> {
        let mut this = Self { throttling: settings.replicas()?, ..Self::default() };
        // The throttle reports a named one that does not answer.
        let (named, mut unvisited): (Vec<Replica>, Vec<Connection>) =
            this.throttling.iter().filter_map(|endpoint| Replica::ask(endpoint).ok()).unzip();
        let mut known = BTreeSet::from_iter(named.iter().map(|replica| replica.server_id.clone()));
        this.reached = named.into_iter().map(|replica| replica.endpoint).collect();
        if !settings.pacing.only_named_replicas {
            known.insert(source.row("SELECT @@global.server_id")?.text(0));
            let login = Endpoint { timeout: PATIENCE, ..settings.source.endpoint()? };
            if !this.visit(source, &login, &mut known, &mut unvisited)? {
                this.left_out.push(
                    match source.version().is_mariadb() {
                        true => {
                            "all that --replica does not name. To have them found, GRANT REPLICATION MASTER ADMIN ON *.* to the account"
                        }
                        false => "all that --replica does not name, since this server cannot list them",
                    }
                    .to_owned(),
                );
            }
            while let Some(mut connection) = unvisited.pop() {
                // A replica that has just gone has no others to tell of.
                let _ = this.visit(&mut connection, &login, &mut known, &mut unvisited);
                connection.close();
            }
        }
        unvisited.into_iter().for_each(Connection::close);
        Ok(this)
    }

    /// Takes in one server's replicas. Returns whether it can list them.
    fn visit(
        &mut self,
        server: &mut Connection,
        login: &Endpoint,
        known: &mut BTreeSet<String>,
        unvisited: &mut Vec<Connection>,
    ) -> Result<bool> {
        let Some(listed) = listed_replicas(server)? else { return Ok(false) };
        for [id, host, port] in listed.into_iter().filter(|[id, ..]| known.insert(id.clone())) {
            let mut trouble =
                "it gives no address. Set its report_host, or GRANT PROCESS ON *.* to the account".to_owned();
            let hosts = if host.is_empty() { hosts_that_read_binlog(server)? } else { BTreeSet::from([host]) };
            let found = hosts.into_iter().find_map(|host| {
                let endpoint = Endpoint { host, port: port.parse().unwrap_or(login.port), ..login.clone() };
                match Replica::ask(&endpoint) {
                    Ok((replica, connection)) if replica.server_id == id => return Some((replica, connection)),
                    Ok(_) => trouble = format!("another server answers at {endpoint}"),
                    Err(error) if error.server_code() == Some(LACKS_PRIVILEGE) => {
                        trouble = format!("grant the account what it lacks at {endpoint}: {}", error.cause());
                    }
                    Err(error) => trouble = error.cause().to_owned(),
                }
                None
            });
            let Some((replica, connection)) = found else {
                self.left_out.push(format!("the one with server id {id}, which --replica can name: {trouble}"));
                continue;
            };
            match replica.is_delayed() {
                true => self.left_out.push(format!("{}, which is delayed on purpose", replica.endpoint)),
                false => self.throttling.push(replica.endpoint.clone()),
            }
            self.reached.push(replica.endpoint);
            unvisited.push(connection);
        }
        Ok(true)
    }
}

/// MySQL lists no host for a replica without `report_host`.
fn hosts_that_read_binlog(server: &mut Connection) -> Result<BTreeSet<String>> {
    let dumps = server.rows("SELECT host FROM information_schema.processlist WHERE command LIKE 'Binlog Dump%'")?;
    Ok(dumps.iter().filter_map(|row| Some(row.text(0).rsplit_once(':')?.0.to_owned())).collect())
}
