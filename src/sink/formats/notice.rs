//! Notices that a table's events are incomplete. They are the same JSON in every format.

use serde_json::json;

use super::debezium;
use crate::base::Result;
use crate::binlog::{Gtid, SourcePosition};
use crate::catalog::{RowFate, TableName};
use crate::log::{AsideFor, Entry, LoggedChange, Remark};
use crate::sink::model::output::{News, Outlet, Record};
use crate::sink::model::plan::OutputPlanner;
use crate::sink::model::settings::{Format, Mode, Settings};

/// Sends one notice for each published table that the remark concerns.
pub fn publish(entry: &Entry, remark: &Remark, planner: &OutputPlanner<'_>, out: &mut Outlet) -> Result<()> {
    let has_snapshots = planner.settings.mode == Mode::All;
    let (kind, constraint, versions): (_, _, Vec<&u64>) = match remark {
        Remark::Gap { version, constraint, doubtful, .. } => {
            let others = doubtful.iter().filter(|&other| other != version);
            ("gap", Some(constraint), std::iter::once(version).chain(others).collect())
        }
        Remark::Unknown { version } => ("unknown_change", None, vec![version]),
        // A consumer of the snapshot does not have those rows yet.
        Remark::Unread { .. } if has_snapshots && !out.output.may_hold_unread_rows() => return Ok(()),
        Remark::Unread { version, constraint, frozen, stale } => (
            if has_snapshots { "gap" } else { "not_ready" },
            Some(constraint),
            std::iter::once(version).chain(frozen.iter().chain(stale).filter(|&it| it != version)).collect(),
        ),
        Remark::SetAside { is_news: false, .. } | Remark::Redefined { .. } | Remark::Marked { .. } => return Ok(()),
        Remark::SetAside { table, doubt, .. } => {
            let kind = if *doubt == AsideFor::Reading { "not_read" } else { "unknown_change" };
            return send(entry, kind, None, table, planner, out);
        }
    };
    versions.into_iter().try_for_each(|&it| send(entry, kind, constraint, &planner.log.table(it)?.name, planner, out))
}

/// Sends a notice for each published table whose rows a statement has changed without events.
pub fn publish_for_statement(
    entry: &Entry,
    change: &LoggedChange,
    planner: &OutputPlanner<'_>,
    out: &mut Outlet,
) -> Result<()> {
    change.tables.iter().try_for_each(|step| {
        let (version, kind) = match (step.after, &step.rows) {
            (Some(version), RowFate::Moved { has_lost: true, .. }) => (version, "rows_removed"),
            (Some(version), RowFate::Unknown(_)) => (version, "unknown_change"),
            _ => return Ok(()),
        };
        send(entry, kind, None, &planner.log.table(version)?.name, planner, out)
    })
}

/// Sends a notice for each published table of the `versions` that may have changed in a stretch which is jumped over.
pub fn publish_for_jump(entry: &Entry, versions: &[u64], planner: &OutputPlanner<'_>, out: &mut Outlet) -> Result<()> {
    versions.iter().try_for_each(|&it| send(entry, "unknown_change", None, &planner.log.table(it)?.name, planner, out))
}

fn send(
    entry: &Entry,
    kind: &str,
    constraint: Option<&String>,
    name: &TableName,
    planner: &OutputPlanner<'_>,
    out: &mut Outlet,
) -> Result<()> {
    if !planner.selection.publishes(name) {
        return Ok(());
    }
    out.output.hear(News::Doubt(name));
    let position = SourcePosition { offset: entry.note.start, ..entry.note.end.clone() };
    let notice = encode((kind, constraint), name, (&position, entry.id()), planner.settings);
    out.send(Record::new(&planner.notices, None, &notice).in_slot(0))
}

pub fn encode(
    (kind, constraint): (&str, Option<&String>),
    name: &TableName,
    (position, gtid): (&SourcePosition, Option<Gtid>),
    settings: &Settings,
) -> Vec<u8> {
    let mut notice = json!({
        "notice": kind,
        "db": name.database,
        "table": name.table,
        "constraint": constraint,
        "file": position.file,
        "pos": position.offset,
        "gtid": gtid.map(|gtid| gtid.to_string()),
    });
    if settings.format == Format::Debezium && settings.debezium.schemas && !settings.is_avro() {
        notice = json!({"schema": debezium::notice_schema(), "payload": notice});
    }
    notice.to_string().into_bytes()
}
