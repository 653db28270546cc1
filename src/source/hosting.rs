//! Who runs the server, which decides how its settings are changed and how long it keeps its binlog.

use super::preflight::Warning;
use super::variables::Variables;
use crate::base::Result;
use crate::sql::Connection;

/// A stop of a night must not cost the position.
const LEAST_RETENTION_HOURS: u64 = 24;

/// Whether the source is run by its users themselves, or by Amazon.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Hosting {
    Own,
    /// RDS or Aurora. `retention_hours` is `None` if the user may not read it.
    Amazon {
        is_aurora: bool,
        retention_hours: Option<u64>,
    },
}

impl Hosting {
    pub fn find(connection: &mut Connection, variables: &Variables) -> Result<Self> {
        const NO_SUCH_TABLE: u16 = 1146;
        let query = "SELECT value FROM mysql.rds_configuration WHERE name = 'binlog retention hours'";
        let retention_hours = match connection.rows_unless_denied(query) {
            Err(error) if error.server_code() == Some(NO_SUCH_TABLE) => None,
            // NULL, which is the default, removes each file as soon as it can be.
            rows => rows?.map(|rows| rows.first().and_then(|row| row.number(0).ok()).unwrap_or(0)),
        };
        let is_aurora = variables.find("aurora_version").is_some();
        let is_amazon = is_aurora || retention_hours.is_some() || variables.get("basedir").starts_with("/rdsdbbin");
        Ok(if is_amazon { Self::Amazon { is_aurora, retention_hours } } else { Self::Own })
    }

    pub fn how_to_set(&self, name: &str, value: &str) -> String {
        match self {
            Self::Own => format!("SET GLOBAL {name} = '{value}';"),
            Self::Amazon { is_aurora: false, .. } => format!("set {name} to {value} in the DB parameter group"),
            Self::Amazon { is_aurora: true, .. } => {
                format!("set {name} to {value} in the DB cluster parameter group, and reboot the writer")
            }
        }
    }

    pub fn how_to_log(&self) -> String {
        match self {
            Self::Own => "add log_bin under [mysqld] in the server's config, and restart it".to_owned(),
            Self::Amazon { is_aurora: false, .. } => "turn automated backups on, which turns the binlog on".to_owned(),
            Self::Amazon { is_aurora: true, .. } => self.how_to_set("binlog_format", "ROW"),
        }
    }

    pub fn retention_warning(&self, variables: &Variables) -> Option<Warning> {
        let (setting, hours, mend) = match self {
            Self::Amazon { retention_hours, .. } => (
                "binlog retention hours",
                retention_hours.map(|hours| hours as f64),
                "CALL mysql.rds_set_configuration('binlog retention hours', 168);".to_owned(),
            ),
            Self::Own => {
                let set = |name| Some((name, variables.find(name)?.parse::<f64>().ok().filter(|it| *it > 0.0)?));
                let (name, hours, week) = match (set("binlog_expire_logs_seconds"), set("expire_logs_days")) {
                    _ if variables.find("binlog_expire_logs_auto_purge") == Some("OFF") => return None,
                    (Some((name, seconds)), _) => (name, seconds / 3600.0, 604_800),
                    (None, Some((name, days))) => (name, days * 24.0, 7),
                    (None, None) => return None,
                };
                (name, Some(hours), format!("SET GLOBAL {name} = {week};"))
            }
        };
        let doubt = match hours {
            Some(hours) if hours >= LEAST_RETENTION_HOURS as f64 => return None,
            Some(hours) => {
                format!("the source keeps its binlog for {hours:.1} hours, and a longer stop needs a repair")
            }
            None => "fkrelay may not read it, and by default no binlog is kept".to_owned(),
        };
        Some(Warning { setting: setting.to_owned(), doubt, mend })
    }
}
