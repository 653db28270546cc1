//! What the source must offer, one small check for each setting and grant.

use serde::Serialize;

use super::hosting::Hosting;
use super::replica::{self, Logging};
use super::server::Source;
use super::variables::Variables;
use crate::base::{Error, Kind, Result};
use crate::catalog::TableName;
use crate::sql::{Connection, Grants, Reach, Row, quote_name};

const SERVER_ID: &str = "source.server_id";

/// The outcome of one check of the source: what was found, what is needed, and how to mend it.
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
    pub(super) fn new(setting: &str, value: &str, expected: &str, mend: &str, passed: bool) -> Self {
        Self { setting: setting.into(), value: value.into(), expected: expected.into(), mend: mend.into(), passed }
    }
}

/// What does not keep fkrelay from running, and is worth knowing.
#[derive(Clone, Debug, Serialize)]
pub struct Warning {
    pub setting: String,
    pub doubt: String,
    pub mend: String,
}

/// The findings and warnings that the checks of one source have gathered.
#[derive(Default)]
pub struct Checks {
    pub findings: Vec<Finding>,
    pub warnings: Vec<Warning>,
}

/// `server_id` is fkrelay's own id as a replica, if it is known. Checks that cannot be made are left out.
pub fn preflight(connection: &mut Connection, server_id: Option<u32>) -> Result<Vec<Finding>> {
    Checks::run(connection, server_id, false).map(|checks| checks.findings)
}

impl Checks {
    pub fn run(connection: &mut Connection, server_id: Option<u32>, needs_all_databases: bool) -> Result<Self> {
        let variables = Variables::load(connection)?;
        let hosting = Hosting::find(connection, &variables)?;
        let expect = |name: &str, expected: &str, mend: &str| {
            Finding::new(name, variables.get(name), expected, mend, variables.get(name) == expected)
        };
        let mut checks = Self::default();
        checks.findings.extend([
            expect("log_bin", "ON", &hosting.how_to_log()),
            expect("binlog_format", "ROW", &hosting.how_to_set("binlog_format", "ROW")),
            expect("binlog_row_image", "FULL", &hosting.how_to_set("binlog_row_image", "FULL")),
        ]);
        if let Some(engine) = variables.find("binlog_storage_engine").filter(|engine| !engine.is_empty()) {
            let mend = "remove binlog_storage_engine from the server's config, and restart it: fkrelay cannot read \
                        the binlog inside InnoDB, which has no offsets";
            checks.findings.push(Finding::new("binlog_storage_engine", engine, "unset", mend, false));
        }
        let grants = Grants::load(connection)?;
        let status = connection.rows_unless_denied(connection.version().show_binlog_status())?;
        checks.findings.extend(privileges(&grants, status.is_some(), needs_all_databases));
        checks.findings.extend(status.iter().flatten().flat_map(database_filters));
        checks.check_replica_logging(connection, &grants.account)?;
        if let Some(server_id) = server_id {
            checks.check_server_id(connection, &variables, &grants.account, server_id)?;
        }
        Ok(checks)
    }

    fn check_replica_logging(&mut self, connection: &mut Connection, account: &str) -> Result<()> {
        let privilege = if connection.version().is_mariadb() { "SLAVE MONITOR" } else { "REPLICATION CLIENT" };
        let grant = format!("GRANT {privilege} ON *.* TO {account};");
        match replica::logging(connection)? {
            Logging::Complete => {}
            Logging::Incomplete { setting, evidence } => {
                let mend = format!(
                    "add {setting} under [mysqld] in this replica's config, and restart it; \
                     if it is a replica no longer: RESET SLAVE ALL; {grant}"
                );
                self.findings.push(Finding::new(&setting, &format!("OFF on {evidence}"), "ON", &mend, false));
            }
            Logging::OfOneNode { setting } => {
                let mend = format!("add {setting} under [mysqld] in each node's config, and restart the nodes in turn");
                self.findings.push(Finding::new(&setting, "OFF on a Galera node", "ON", &mend, false));
            }
            Logging::Unknown { setting } => self.warnings.push(Warning {
                setting,
                doubt: "it is OFF, and fkrelay may not ask whether this server is a replica".to_owned(),
                mend: grant,
            }),
        }
        Ok(())
    }

    /// Two replicas of one id throw each other off the source. An earlier connection of fkrelay's
    /// own may still be listed, and is no collision.
    fn check_server_id(
        &mut self,
        connection: &mut Connection,
        variables: &Variables,
        account: &str,
        server_id: u32,
    ) -> Result<()> {
        let id = server_id.to_string();
        let holder = if server_id == 0 {
            Some("no replica may use")
        } else if variables.get("server_id") == id {
            Some("the source itself uses")
        } else if !connection.version().has_sound_replica_list() {
            self.warnings.push(Warning {
                setting: SERVER_ID.to_owned(),
                doubt: format!("this server cannot safely list its replicas, to see that none has the id {id}"),
                mend: "leave the key out".to_owned(),
            });
            return Ok(());
        } else if let Some(listed) = replica::listed_replicas(connection)? {
            let ids = Vec::from_iter(listed.into_iter().map(|[id, ..]| id));
            ids.contains(&id).then_some("another replica uses")
        } else {
            let privilege =
                if connection.version().is_mariadb() { "REPLICATION MASTER ADMIN" } else { "REPLICATION SLAVE" };
            self.warnings.push(Warning {
                setting: SERVER_ID.to_owned(),
                doubt: format!("fkrelay may not list the other replicas, to see that none has the id {id}"),
                mend: format!("leave the key out, or: GRANT {privilege} ON *.* TO {account};"),
            });
            return Ok(());
        };
        let value = holder.map_or_else(|| id.clone(), |holder| format!("{id}, which {holder}"));
        let mend = "set source.server_id to a number that no server or replica uses, or leave it out";
        self.findings.push(Finding::new(SERVER_ID, &value, "unique", mend, holder.is_none()));
        Ok(())
    }
}

pub(super) fn require(connection: &mut Connection, source: &Source) -> Result<()> {
    let Checks { findings, mut warnings } =
        Checks::run(connection, Some(source.replica_id()), source.settings.needs_all_databases)?;
    // A derived id is far from those that people give.
    warnings.retain(|warning| warning.setting != SERVER_ID || source.settings.server_id.is_some());
    for Warning { setting, doubt, mend } in warnings {
        tracing::warn!("{setting} cannot be checked: {doubt}; to be sure: {mend}");
    }
    for finding in findings.iter().filter(|it| it.passed && it.value.starts_with("granted ")) {
        tracing::info!("{} is {}", finding.setting, finding.value);
    }
    let failed: Vec<Finding> = findings.into_iter().filter(|finding| !finding.passed).collect();
    if failed.is_empty() {
        return Ok(());
    }
    let causes: Vec<String> =
        failed.iter().map(|it| format!("{} is {}, and must be {}", it.setting, it.value, it.expected)).collect();
    let mends: Vec<&str> = failed.iter().map(|finding| finding.mend.as_str()).collect();
    Err(Error::new(Kind::Source, format!("the source is not ready: {}", causes.join("; ")))
        .remedy(mends.join("\n          ")))
}

fn privileges(grants: &Grants, sees_binlog_status: bool, needs_all_databases: bool) -> [Finding; 3] {
    let finding = |privilege: &str, granted: bool| {
        let mend = format!("GRANT {privilege} ON *.* TO {};", grants.account);
        let value = if granted { "granted" } else { "missing" };
        Finding::new(&format!("the {privilege} privilege"), value, "granted", &mend, granted)
    };
    let mut select = finding("SELECT", false);
    let Reach { is_global, granted, revoked, .. } = grants.reach("SELECT");
    let users = |names: &[String]| {
        let names = names.iter().filter(|name| !TableName::new(name, "").is_system());
        Vec::from_iter(names.map(|name| quote_name(name))).join(", ")
    };
    let (word, names) = if is_global { ("except", users(&revoked)) } else { ("only", users(&granted)) };
    match (names.is_empty(), needs_all_databases) {
        (true, _) => select = finding("SELECT", is_global),
        (false, true) => {
            select.value = format!("granted {word} on {names}");
            select.expected = "granted on all databases, since replication clients need the cascades into each".into();
        }
        (false, false) => {
            select.value = format!(
                "granted {word} on {names}. The other databases are not published. No cascade from them is missed, \
                 since a child names its parents, and a parent that is out of sight stops fkrelay"
            );
            select.passed = true;
        }
    }
    [
        select,
        finding("REPLICATION SLAVE", grants.is_global("REPLICATION SLAVE")),
        finding("REPLICATION CLIENT", sees_binlog_status),
    ]
}

fn database_filters(status: &Row) -> [Finding; 2] {
    [("binlog_do_db", 2), ("binlog_ignore_db", 3)].map(|(name, column)| {
        let value = status.text(column);
        let ignores_only_system =
            name == "binlog_ignore_db" && value.split(',').all(|db| TableName::new(db, "").is_system());
        let mend = format!("remove {name} from the server's config, and restart it");
        let shown = if value.is_empty() { "empty" } else { &value };
        Finding::new(name, shown, "empty", &mend, value.is_empty() || ignores_only_system)
    })
}
