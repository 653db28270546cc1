//! What a server's version and global settings add to the meaning of its DDL.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::column::{Collation, lower_case};
use super::table::TableName;
use crate::base::{Error, Result, ServerVersion};
use crate::sql::{Connection, Grants, Reach};

#[derive(Clone, Debug)]
pub struct Dialect {
    pub version: ServerVersion,
    /// Whether the names of tables and databases are kept in lower case.
    pub lower_case_table_names: bool,
    /// In lower case, as are `engines`.
    pub default_engine: String,
    pub engines: Vec<String>,
    /// The global setting, for the servers that do not log the session's value.
    pub explicit_defaults_for_timestamp: bool,
    /// MariaDB with `mysql56_temporal_format` off.
    pub creates_legacy_temporals: bool,
    /// The character set that `utf8` stands for.
    utf8: &'static str,
    collations: Arc<Collations>,
    /// The databases that are followed. `None` for all.
    readable: Option<Reach>,
}

#[derive(Debug, Default)]
struct Collations {
    by_id: BTreeMap<u16, Collation>,
    by_name: HashMap<String, u16>,
    by_charset: HashMap<String, u16>,
}

impl Dialect {
    pub fn load(connection: &mut Connection) -> Result<Self> {
        let version = connection.version();
        let rows = connection.rows(
            "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('lower_case_table_names', 'default_storage_engine', \
             'explicit_defaults_for_timestamp', 'mysql56_temporal_format', 'old_mode')",
        )?;
        let variables: HashMap<_, _> = rows.iter().map(|row| (row.text(0), row.text(1).to_lowercase())).collect();
        let variable = |name: &str| variables.get(name).map_or("", String::as_str);
        let engines = connection.rows("SHOW ENGINES")?;
        let usable = engines.iter().filter(|row| matches!(row.text(1).as_str(), "YES" | "DEFAULT"));
        let utf8_is_full =
            version.is_mariadb() && version.number >= 100_601 && !variable("old_mode").contains("utf8_is_utf8mb3");
        Ok(Self {
            version,
            lower_case_table_names: variable("lower_case_table_names") != "0",
            default_engine: variable("default_storage_engine").to_owned(),
            engines: usable.map(|row| row.text(0).to_lowercase()).collect(),
            explicit_defaults_for_timestamp: variable("explicit_defaults_for_timestamp") == "on",
            creates_legacy_temporals: variable("mysql56_temporal_format") == "off",
            utf8: if utf8_is_full { "utf8mb4" } else { "utf8mb3" },
            collations: Arc::new(load_collations(connection)?),
            readable: None,
        })
    }

    /// For the stream, which follows only the databases that the user may read whole.
    pub(crate) fn load_for_stream(connection: &mut Connection) -> Result<Self> {
        Ok(Self { readable: Some(Grants::load(connection)?.reach("SELECT")), ..Self::load(connection)? })
    }

    /// Whether the table belongs in the catalog.
    pub(crate) fn follows(&self, name: &TableName) -> bool {
        !name.is_system() && self.readable.as_ref().is_none_or(|readable| readable.covers(&name.database))
    }

    /// Every collation of the server, by id.
    pub fn collations(&self) -> impl Iterator<Item = &Collation> {
        self.collations.by_id.values()
    }

    pub fn collation_by_id(&self, id: u16) -> Result<&Collation> {
        self.collations.by_id.get(&id).ok_or_else(|| unknown("collation with id", &id.to_string()))
    }

    pub fn collation(&self, name: &str) -> Result<&Collation> {
        let id = self.collations.by_name.get(&rename_utf8(&name.to_ascii_lowercase(), self.utf8));
        self.collation_by_id(*id.ok_or_else(|| unknown("collation", name))?)
    }

    /// The character set's built-in default, which a session may override.
    pub fn default_collation(&self, charset: &str) -> Result<&Collation> {
        let id = self.collations.by_charset.get(&rename_utf8(&charset.to_ascii_lowercase(), self.utf8));
        self.collation_by_id(*id.ok_or_else(|| unknown("character set", charset))?)
    }

    /// A table's or database's name as the server keeps it.
    pub fn stored_name(&self, name: &str) -> String {
        if self.lower_case_table_names { lower_case(name) } else { name.to_owned() }
    }

    pub fn table_name(&self, database: &str, table: &str) -> TableName {
        TableName { database: self.stored_name(database), table: self.stored_name(table) }
    }

    pub(super) fn is_mariadb_since(&self, number: u32) -> bool {
        self.version.is_mariadb() && self.version.number >= number
    }

    pub(super) fn is_mysql_since(&self, number: u32) -> bool {
        !self.version.is_mariadb() && self.version.number >= number
    }
}

fn unknown(what: &str, name: &str) -> Error {
    Error::unreadable(format!("the source lists no {what} {name:.64}"))
}

fn rename_utf8(name: &str, charset: &str) -> String {
    match name.strip_prefix("utf8") {
        Some(rest) if rest.is_empty() || rest.starts_with('_') => format!("{charset}{rest}"),
        _ => name.to_owned(),
    }
}

fn load_collations(connection: &mut Connection) -> Result<Collations> {
    let mut widths = HashMap::new();
    for row in connection.rows("SELECT character_set_name, maxlen FROM information_schema.character_sets")? {
        widths.insert(row.text(0), row.number::<u8>(1)?);
    }
    let version = connection.version();
    // Since 10.10, MariaDB's `collations` table has no ids for the UCA 14 collations.
    let (name, table) = if version.is_mariadb() && version.number >= 101_000 {
        ("full_collation_name", "collation_character_set_applicability")
    } else {
        ("collation_name", "collations")
    };
    let can_override_defaults = version.is_mariadb() && version.number >= 110_200;
    let prefix = if can_override_defaults { "SET STATEMENT character_set_collations = '' FOR " } else { "" };
    let query = format!("{prefix}SELECT {name}, character_set_name, id, is_default FROM information_schema.{table}");
    let mut collations = Collations::default();
    for row in connection.rows(&query)? {
        let collation = Collation {
            name: rename_utf8(&row.text(0), "utf8mb3"),
            charset: rename_utf8(&row.text(1), "utf8mb3"),
            id: row.number(2)?,
            max_bytes: *widths.get(&row.text(1)).ok_or_else(|| unknown("character set", &row.text(1)))?,
        };
        if row.text(3) == "Yes" {
            collations.by_charset.insert(collation.charset.clone(), collation.id);
        }
        collations.by_name.insert(collation.name.clone(), collation.id);
        collations.by_id.insert(collation.id, collation);
    }
    Ok(collations)
}
