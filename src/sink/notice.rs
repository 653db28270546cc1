//! Notices that a table's events are incomplete. They are the same in both formats.

use serde_json::json;

use super::debezium;
use super::output::{Destination, Outlet, Record};
use super::plan::Planner;
use super::settings::{Format, Settings};
use crate::error::Result;
use crate::log::{Entry, Remark};

pub fn destination(settings: &Settings) -> Destination {
    Destination::new(format!("__fkrelay-notice.{}", settings.name), None)
}

/// Sends one notice for each published table that the remark concerns.
pub fn publish(entry: &Entry, remark: &Remark, planner: &Planner<'_>, out: &mut Outlet) -> Result<()> {
    let (kind, constraint, versions) = match remark {
        Remark::Gap { version, constraint, doubtful, .. } => {
            let others = doubtful.iter().filter(|&other| other != version);
            ("gap", Some(constraint), std::iter::once(version).chain(others).collect())
        }
        Remark::Unknown { version } => ("unknown_change", None, vec![version]),
    };
    for &version in versions {
        let name = &planner.log.table(version)?.name;
        if !planner.selection.publishes(name) {
            continue;
        }
        let mut notice = json!({
            "notice": kind,
            "db": name.database,
            "table": name.table,
            "constraint": constraint,
            "file": entry.note.end.file,
            "pos": entry.note.start,
            "gtid": entry.gtid.and_then(|event| event.gtid).map(|gtid| gtid.to_string()),
        });
        if planner.settings.format == Format::Debezium && planner.settings.debezium.schemas {
            notice = json!({"schema": debezium::notice_schema(), "payload": notice});
        }
        out.send(Record::new(&planner.notices, None, notice.to_string().as_bytes()).in_slot(0))?;
    }
    Ok(())
}
