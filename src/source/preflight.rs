//! What the source must offer, one small check for each setting and grant.

use std::collections::HashMap;

use serde::Serialize;

use super::dump::REPORTED_HOST;
use crate::error::{Error, Kind, Result};
use crate::sql::{Connection, Row, quote_text};

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub setting: String,
    pub value: String,
    pub expected: String,
    /// The SQL or the step that mends it.
    pub mend: String,
    pub passed: bool,
}

impl Finding {
    fn new(setting: &str, value: &str, expected: &str, mend: &str, passed: bool) -> Self {
        Self { setting: setting.into(), value: value.into(), expected: expected.into(), mend: mend.into(), passed }
    }
}

/// `server_id` is fkrelay's own id as a replica, if it is known.
pub fn preflight(connection: &mut Connection, server_id: Option<u32>) -> Result<Vec<Finding>> {
    let variables = Variables::load(connection)?;
    let mut findings = vec![
        variables.expect("log_bin", "ON", "add log_bin under [mysqld] in the server's config, and restart it"),
        variables.expect("binlog_format", "ROW", "SET GLOBAL binlog_format = 'ROW';"),
        variables.expect("binlog_row_image", "FULL", "SET GLOBAL binlog_row_image = 'FULL';"),
    ];
    let status = unless_denied(connection, connection.version().show_binlog_status())?;
    findings.extend(privileges(connection, status.is_some())?);
    findings.extend(status.iter().flatten().flat_map(database_filters));
    findings.extend(replica_logging(connection, &variables)?);
    if let Some(server_id) = server_id {
        findings.push(unique_server_id(connection, &variables, server_id)?);
    }
    Ok(findings)
}

pub(super) fn require(connection: &mut Connection, server_id: u32) -> Result<()> {
    let failed: Vec<Finding> =
        preflight(connection, Some(server_id))?.into_iter().filter(|finding| !finding.passed).collect();
    if failed.is_empty() {
        return Ok(());
    }
    let causes: Vec<String> =
        failed.iter().map(|it| format!("{} is {}, and must be {}", it.setting, it.value, it.expected)).collect();
    let mends: Vec<&str> = failed.iter().map(|finding| finding.mend.as_str()).collect();
    Err(Error::new(Kind::Source, format!("the source is not ready: {}", causes.join("; ")))
        .remedy(mends.join("\n          ")))
}

struct Variables(HashMap<String, String>);

impl Variables {
    fn load(connection: &mut Connection) -> Result<Self> {
        let rows = connection.rows(
            "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('log_bin', 'binlog_format', 'binlog_row_image', \
             'server_id', 'log_slave_updates', 'log_replica_updates')",
        )?;
        Ok(Self(rows.iter().map(|row| (row.text(0), row.text(1))).collect()))
    }

    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("not set", String::as_str)
    }

    fn expect(&self, name: &str, expected: &str, mend: &str) -> Finding {
        Finding::new(name, self.get(name), expected, mend, self.get(name) == expected)
    }
}

/// `None` if the user may not run `sql`.
pub(super) fn unless_denied(connection: &mut Connection, sql: &str) -> Result<Option<Vec<Row>>> {
    match connection.rows(sql) {
        Err(error) if matches!(error.server_code(), Some(1044 | 1045 | 1142 | 1227)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// SELECT must be global: a child table that fkrelay cannot see would be missed in silence.
fn privileges(connection: &mut Connection, sees_binlog_status: bool) -> Result<Vec<Finding>> {
    let grants: Vec<String> = connection.rows("SHOW GRANTS")?.iter().map(|row| row.text(0)).collect();
    let listed = |verb: &str, privilege: &str| {
        let lists = grants.iter().filter_map(|grant| grant.strip_prefix(verb)?.split_once(" ON "));
        lists
            .filter(|(_, target)| verb == "REVOKE " || target.starts_with("*.* "))
            .any(|(list, _)| list.split(", ").any(|name| name == privilege || name == "ALL PRIVILEGES"))
    };
    let account = connection.row("SELECT CURRENT_USER()")?.text(0);
    let (user, host) = account.rsplit_once('@').unwrap_or((&account, "%"));
    let finding = |privilege: &str, granted: bool| {
        let mend = format!("GRANT {privilege} ON *.* TO {}@{};", quote_text(user), quote_text(host));
        Finding::new(
            &format!("the {privilege} privilege"),
            if granted { "granted" } else { "missing" },
            "granted",
            &mend,
            granted,
        )
    };
    Ok(vec![
        finding("SELECT", listed("GRANT ", "SELECT") && !listed("REVOKE ", "SELECT")),
        finding("REPLICATION SLAVE", listed("GRANT ", "REPLICATION SLAVE")),
        finding("REPLICATION CLIENT", sees_binlog_status),
    ])
}

fn database_filters(status: &Row) -> [Finding; 2] {
    [("binlog_do_db", 2), ("binlog_ignore_db", 3)].map(|(name, column)| {
        let value = status.text(column);
        let ignores_only_system =
            name == "binlog_ignore_db" && value.split(',').all(|db| crate::catalog::TableName::new(db, "").is_system());
        let mend = format!("remove {name} from the server's config, and restart it");
        Finding::new(
            name,
            if value.is_empty() { "empty" } else { &value },
            "empty",
            &mend,
            value.is_empty() || ignores_only_system,
        )
    })
}

/// A replica that does not log what it applies would show fkrelay nothing.
fn replica_logging(connection: &mut Connection, variables: &Variables) -> Result<Option<Finding>> {
    let name =
        if variables.0.contains_key("log_replica_updates") { "log_replica_updates" } else { "log_slave_updates" };
    let version = connection.version();
    let is_replica = variables.get(name) != "ON"
        && unless_denied(connection, version.show_replica_status())?.is_some_and(|rows| !rows.is_empty());
    Ok(is_replica.then(|| {
        variables.expect(name, "ON", &format!("add {name} under [mysqld] in this replica's config, and restart it"))
    }))
}

/// Two replicas of one id throw each other off the source. An earlier connection of fkrelay's
/// own may still be listed, and is no collision.
fn unique_server_id(connection: &mut Connection, variables: &Variables, server_id: u32) -> Result<Finding> {
    let id = server_id.to_string();
    let replicas = unless_denied(connection, connection.version().show_replicas())?.unwrap_or_default();
    let holder = if server_id == 0 {
        Some("no replica may use")
    } else if variables.get("server_id") == id {
        Some("the source itself uses")
    } else {
        replicas.iter().any(|row| row.text(0) == id && row.text(1) != REPORTED_HOST).then_some("another replica uses")
    };
    let value = holder.map_or_else(|| id.clone(), |holder| format!("{id}, which {holder}"));
    let mend = "set source.server_id to a number that no server or replica uses, or leave it out";
    Ok(Finding::new("source.server_id", &value, "unique", mend, holder.is_none()))
}
