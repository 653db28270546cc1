//! Where a dump begins, and which transactions its client has already.
//!
//! GTIDs are checked against the source as well as the log: a client may have taken them from the
//! source a moment ago, and then simply gets nothing until the log has passed them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::options::DumpOptions;
use crate::base::{Flavor, Result};
use crate::binlog::{Gtid, GtidState};
use crate::log::{Log, LogFile, LogPosition};
use crate::serve::locate::{not_in_log, state_at, unservable};
use crate::serve::protocol::DumpRequest;

/// Which transactions a dump leaves out, because the client has them already.
pub enum GtidFilter {
    Nothing,
    MySql { executed: GtidState },
    MariaDb { awaited: BTreeMap<u32, LastGtid>, is_strict: bool },
}

/// The client's last transaction in a domain. All of the domain up to it is left out.
#[derive(Clone, Copy)]
pub struct LastGtid {
    gtid: Gtid,
    server: u32,
    sequence: u64,
    /// The source had never heard of the domain.
    is_foreign: bool,
}

impl GtidFilter {
    /// Whether the client has the next transaction.
    pub fn has(&mut self, gtid: Option<Gtid>) -> Result<bool> {
        match (self, gtid) {
            (Self::MySql { executed }, Some(gtid)) => Ok(executed.contains(gtid)),
            (Self::MySql { .. }, None) => Err(unservable("a transaction has no GTID: replicate by file and position")),
            (Self::MariaDb { awaited, is_strict }, Some(Gtid::MariaDb { domain, server, sequence })) => {
                let Some(&last) = awaited.get(&domain) else { return Ok(false) };
                let is_reached = server == last.server && sequence >= last.sequence;
                let is_passed = is_reached && sequence > last.sequence;
                if (last.is_foreign && !is_reached) || (is_passed && *is_strict) {
                    return Err(unservable(format!("the client's GTID {} is not in the log", last.gtid)));
                }
                if is_reached {
                    awaited.remove(&domain);
                }
                Ok(!is_passed)
            }
            _ => Ok(false),
        }
    }
}

pub fn find(log: &Log, request: DumpRequest, options: &DumpOptions) -> Result<(LogPosition, GtidFilter)> {
    if let Some(state) = &options.connect_state {
        return by_mariadb_gtids(log, state, options);
    }
    match request.executed {
        None => Ok((by_position(log, &request.file, request.offset)?, GtidFilter::Nothing)),
        Some(_) if log.flavor() == Some(Flavor::MariaDb) => {
            Err(unservable("the source is MariaDB, and has no MySQL GTIDs"))
        }
        Some(executed) if request.file.is_empty() => {
            Ok((by_mysql_gtids(log, &executed, options)?, GtidFilter::MySql { executed }))
        }
        Some(executed) => Ok((by_position(log, &request.file, request.offset)?, GtidFilter::MySql { executed })),
    }
}

fn by_position(log: &Log, name: &str, offset: u64) -> Result<LogPosition> {
    let oldest = || log.served_files().first().map(|file| file.number);
    let file = if name.is_empty() { oldest() } else { LogPosition::parse_file_name(name) };
    let position = LogPosition { file: file.ok_or_else(|| not_in_log(log, name))?, offset };
    state_at(log, position).map(|_| position)
}

/// The newest file before which the client lacks nothing.
fn newest_file(log: &Log, has_all_before: impl Fn(&GtidState) -> bool) -> Result<Arc<LogFile>> {
    let (files, tip) = (log.served_files(), log.tip().position);
    files.iter().rfind(|file| file.number <= tip.file && has_all_before(&file.start.gtids)).cloned().ok_or_else(|| {
        let oldest = files.first().map(|file| file.start.gtids.to_string()).unwrap_or_default();
        unservable(format!(
            "the client needs transactions that are purged, or older than fkrelay's first snapshot; \
             take a new snapshot through this port. The log begins after {oldest}"
        ))
    })
}

fn by_mysql_gtids(log: &Log, executed: &GtidState, options: &DumpOptions) -> Result<LogPosition> {
    let tip = log.tip();
    let source = GtidState::parse(&format!("{}:1", tip.source.origin.server_uuid))?;
    let is_source = |server| source.intervals().any(|(uuid, _)| uuid == server);
    for (&(server, tag), intervals) in executed.series().filter(|((server, _), _)| is_source(server)) {
        let last = Gtid::MySql { server, tag, number: intervals.last().map_or(0, |interval| interval.end - 1) };
        if !options.source_gtids.contains(last) && !tip.source.gtids.contains(last) {
            return Err(unservable(format!("the client has {last}, which the source never logged")));
        }
    }
    newest_file(log, |before| executed.contains_all(before)).map(|file| LogPosition::start_of(file.number))
}

fn by_domain(state: &GtidState) -> BTreeMap<u32, LastGtid> {
    let entries = state.latest_by_domain().filter_map(|gtid| match gtid {
        Gtid::MariaDb { domain, server, sequence } => {
            Some((domain, LastGtid { gtid, server, sequence, is_foreign: false }))
        }
        Gtid::MySql { .. } => None,
    });
    entries.collect()
}

fn by_mariadb_gtids(log: &Log, state: &GtidState, options: &DumpOptions) -> Result<(LogPosition, GtidFilter)> {
    let tip = log.tip();
    let known = [&options.source_gtids, &tip.source.gtids];
    let mut awaited = by_domain(state);
    for (domain, last) in &mut awaited {
        if options.ignores_duplicates || known.iter().any(|state| state.contains(last.gtid)) {
            continue;
        }
        if known.iter().any(|state| by_domain(state).contains_key(domain)) {
            return Err(unservable(format!("the client has GTID {}, which the source never logged", last.gtid)));
        }
        last.is_foreign = true;
    }
    let file = newest_file(log, |before| {
        by_domain(before).iter().all(|(domain, latest)| {
            awaited.get(domain).is_some_and(|last| {
                last.gtid == latest.gtid || (last.sequence > latest.sequence && !before.contains(last.gtid))
            })
        })
    })?;
    awaited.retain(|_, last| !file.start.gtids.contains(last.gtid));
    Ok((LogPosition::start_of(file.number), GtidFilter::MariaDb { awaited, is_strict: options.is_strict }))
}
