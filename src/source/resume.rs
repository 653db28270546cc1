//! Deciding whether a server can continue the log, and from where.

use super::dump::{Dump, Start};
use super::server::Source;
use super::variables::Variables;
use super::visibility::owned_gtids;
use super::{preflight, replica};
use crate::base::{Error, Kind, Result};
use crate::binlog::{FormatDescription, Gtid, GtidState, SourcePosition};
use crate::log::{Origin, SourceState};
use crate::sql::{Connection, Endpoint, quote_text};

pub(super) const BINLOG_UNAVAILABLE: u16 = 1236;

/// An open dump from a server that has proved able to continue the log.
pub(super) struct Resumed {
    pub dump: Dump,
    pub origin: Origin,
    pub format: FormatDescription,
    /// The end of the server's binlog when it was joined.
    pub server_end: SourcePosition,
}

/// The server's identity. `file_created` is left for the dump to find.
pub fn identify(connection: &mut Connection) -> Result<Origin> {
    if !connection.version().is_mariadb() {
        let row = connection.row("SELECT @@global.server_id, @@server_uuid")?;
        return Ok(Origin { server_id: row.number(0)?, server_uuid: row.text(1), ..Origin::default() });
    }
    // A build without Galera lacks its variable.
    let is_node = connection.rows("SHOW GLOBAL VARIABLES LIKE 'wsrep\\_on'")?.iter().any(|row| row.text(1) == "ON");
    let row = connection.row("SELECT @@global.server_id, CONCAT(@@hostname, ':', @@port)")?;
    Ok(Origin {
        server_id: row.number(0)?,
        node: if is_node { row.text(1) } else { String::new() },
        address: row.text(1),
        ..Origin::default()
    })
}

/// MariaDB's GTID position at a place in its binlog. `None` if no event begins there.
pub(super) fn gtids_at(connection: &mut Connection, position: &SourcePosition) -> Result<Option<GtidState>> {
    let row =
        connection.row(&format!("SELECT binlog_gtid_pos({}, {})", quote_text(&position.file), position.offset))?;
    row.bytes(0).map(|_| GtidState::parse(&row.text(0))).transpose()
}

pub(super) fn resume(source: &Source, endpoint: &Endpoint, state: &SourceState) -> Result<Resumed> {
    match join(source, endpoint, state) {
        Err(error)
            if error.kind() == Kind::WrongSource
                && has_gone_on(&mut Connection::open_until(endpoint, &source.stop)?, state)? =>
        {
            Err(Error::new(Kind::Diverged, error.cause())
                .remedy(error.remedy_text())
                .also_remedy("if it is the source from now on, run `fkrelay verify --repair`"))
        }
        outcome => outcome,
    }
}

/// Whether a server that lacks some of the log's transactions is the source all the same: the very server, or a replica
/// of it that has been promoted. One that is read-only or still replicating may yet catch up.
fn has_gone_on(connection: &mut Connection, state: &SourceState) -> Result<bool> {
    let (origin, ours) = (identify(connection)?, &state.origin);
    let is_same_server = origin.is_same_server(ours) && origin.address == ours.address;
    if replica::is_replicating(connection)?
        || (!is_same_server && connection.row("SELECT @@global.read_only + 0")?.text(0) != "0")
    {
        return Ok(false);
    }
    if !connection.version().is_mariadb() {
        let executed = connection.binlog_status()?.executed;
        return Ok(
            is_same_server || executed.series().any(|(theirs, _)| state.gtids.series().any(|(own, _)| own == theirs))
        );
    }
    // Unrelated servers often share an id, and so their GTIDs. A replica cannot have its source's.
    let logged = GtidState::parse(&connection.row("SELECT @@global.gtid_binlog_state")?.text(0))?;
    let is_ours = |(domain, server, sequence)| {
        server != origin.server_id && state.gtids.contains(Gtid::MariaDb { domain, server, sequence })
    };
    Ok(is_same_server || (origin.server_id != ours.server_id && logged.mariadb_entries().any(is_ours)))
}

fn join(source: &Source, endpoint: &Endpoint, state: &SourceState) -> Result<Resumed> {
    let connect = || Connection::open_until(endpoint, &source.stop);
    let mut connection = connect()?;
    preflight::require(&mut connection, source)?;
    let origin = identify(&mut connection)?;
    if origin.node.is_empty() {
        let is_same_server = origin.is_same_server(&state.origin);
        return resume_on(source, connection, origin, is_same_server, state);
    }
    // A node's host can change its name, so it is first taken for the same, which its binlog must then prove.
    let has_cluster_gtids = Variables::load(&mut connection)?.is_on("wsrep_gtid_mode");
    let is_known = !state.origin.node.is_empty() && origin.is_same_server(&state.origin);
    if origin.has_same_id(&state.origin) && (is_known || !state.origin.resume_by_gtid) {
        match resume_on(source, connection, origin.clone(), true, state) {
            Err(error) if error.kind() == Kind::WrongSource && (has_cluster_gtids || !is_known) => {}
            outcome => return outcome,
        }
        connection = connect()?;
    }
    if !has_cluster_gtids && (origin.has_same_id(&state.origin) || !state.origin.node.is_empty()) {
        let cause = "it is another Galera node, and without wsrep_gtid_mode each numbers the transactions by itself";
        return Err(wrong_source(cause).also_remedy("set wsrep_gtid_mode = ON on all nodes, before the next failover"));
    }
    resume_on(source, connection, origin, false, state)
}

fn resume_on(
    source: &Source,
    mut connection: Connection,
    mut origin: Origin,
    is_same_server: bool,
    state: &SourceState,
) -> Result<Resumed> {
    let is_mariadb = connection.version().is_mariadb();
    // MySQL sends a transaction before it commits it, and a semi-sync replica can hold the commit up. Its GTID is owned
    // until it is executed, so that set is read first.
    let owned = (is_same_server && !is_mariadb).then(|| owned_gtids(&mut connection)).transpose()?.unwrap_or_default();
    let status = connection.binlog_status()?;
    let by_position = is_same_server && !state.origin.resume_by_gtid && has_position(&mut connection, state)?;
    let (has_gtids, logged) = if is_mariadb {
        (true, GtidState::parse(&connection.row("SELECT @@global.gtid_binlog_state")?.text(0))?)
    } else {
        (
            connection.row("SELECT @@global.gtid_mode")?.text(0) == "ON",
            GtidState::parse(&with_owned(&status.executed, &owned))?,
        )
    };
    if !is_same_server && (!has_gtids || state.gtids.is_empty()) {
        return Err(wrong_source("it is another server, and only GTIDs could show that it continues the first"));
    }
    let must_hold_our_gtids = !(by_position && is_mariadb);
    if must_hold_our_gtids && !logged.contains_all(&state.gtids) {
        let cause =
            if is_same_server { "it was reset or restored" } else { "it is another server, unrelated or behind" };
        return Err(wrong_source(&format!(
            "{cause}: it has the GTIDs '{logged}', and fkrelay has read '{}'",
            state.gtids
        )));
    }
    // Its files may have other names than the node's that the log has followed.
    if !by_position && !origin.node.is_empty() && origin.node != state.origin.node && is_same_server {
        return Err(wrong_source("it does not have the position"));
    }
    if !by_position && !has_gtids {
        return Err(purged(state, "it has no GTIDs to find the place by"));
    }
    let start = if by_position { Start::At(&state.position) } else { Start::After(&state.gtids) };
    let mut dump = Dump::follow(source, connection, &start)?;
    let (format, created) = dump.await_format().map_err(|error| explain_refusal(error, state))?;
    if by_position && created != state.origin.file_created {
        return Err(wrong_source(&format!(
            "its {} is another file than the one that fkrelay read",
            state.position.file
        )));
    }
    (origin.file_created, origin.resume_by_gtid) = (created, !by_position);
    Ok(Resumed { dump, origin, format, server_end: status.position })
}

fn with_owned(executed: &GtidState, owned: &[String]) -> String {
    let owned = owned.iter().filter_map(|entry| Some(entry.split_once('#')?.0.replace("::", ":")));
    Vec::from_iter(owned.chain((!executed.is_empty()).then(|| executed.to_string()))).join(",")
}

/// False if the position is purged, or is too large for the dump command.
fn has_position(connection: &mut Connection, state: &SourceState) -> Result<bool> {
    let (position, files) = (&state.position, connection.binlog_files()?);
    let Some(end) = files.iter().find(|end| end.file == position.file) else {
        return match files.first() {
            Some(first) if first > position => Ok(false),
            _ => Err(wrong_source(&format!("it has no {}: it was reset or restored", position.file))),
        };
    };
    if end.offset < position.offset {
        return Err(wrong_source(&format!("it is behind: its binlog has {end}, and fkrelay has read {position}")));
    }
    if position.offset > u32::MAX.into() {
        return Ok(false);
    }
    if connection.version().is_mariadb() {
        let is_ours = |theirs: &GtidState| {
            theirs.is_empty() == state.gtids.is_empty()
                && theirs.latest_by_domain().all(|gtid| state.gtids.latest_by_domain().any(|ours| ours == gtid))
        };
        if !gtids_at(connection, position)?.as_ref().is_some_and(is_ours) {
            return Err(wrong_source(&format!("it has other transactions at {position}: it was reset or restored")));
        }
    }
    Ok(true)
}

/// Whether the dump has ended because another replica joined with its id.
pub(super) fn is_displacement(error: &Error) -> bool {
    const DUPLICATE_REPLICA: u16 = 4052;
    error.server_code() == Some(DUPLICATE_REPLICA)
        || (error.server_code() == Some(BINLOG_UNAVAILABLE) && error.cause().contains("same server_uuid"))
}

/// Gives the dump's own errors their kind.
pub(super) fn explain_refusal(error: Error, state: &SourceState) -> Error {
    let says = |text: &str| error.cause().contains(text);
    match error.server_code() {
        _ if is_displacement(&error) => Error::config("another replica joined the source with fkrelay's server id")
            .remedy("give each its own source.server_id"),
        Some(BINLOG_UNAVAILABLE) if says("purged") || says("Could not find") => purged(state, error.cause()),
        Some(BINLOG_UNAVAILABLE) if says("GTID") => wrong_source(error.cause()),
        Some(BINLOG_UNAVAILABLE) => {
            Error::unreadable(format!("the source cannot read its binlog after {}: {}", state.position, error.cause()))
        }
        _ => error,
    }
}

pub(super) fn purged(state: &SourceState, detail: &str) -> Error {
    Error::new(Kind::Purged, format!("the source has purged its binlog at {} ({detail})", state.position)).remedy(
        "run `fkrelay verify --repair`, which publishes the difference and goes on from the present; then keep binlogs for longer",
    )
}

fn wrong_source(cause: &str) -> Error {
    Error::new(Kind::WrongSource, format!("the source cannot continue this data directory: {cause}")).remedy(
        "point --source at the original server or at a replica of it that has caught up, or use a new --data-dir",
    )
}
