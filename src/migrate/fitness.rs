//! What a migration refuses before it starts.

use std::collections::BTreeSet;

use super::plan::{MovedKey, Plan};
use super::session::{PRIMARY_KEY_POLICY, Policies, TIMESTAMP_POLICY};
use super::surroundings::NewForms;
use crate::base::{Error, Kind, Result, ServerVersion};
use crate::catalog::{Action, Catalog, Column, ColumnDefault, ColumnType, Table, TableName, working};
use crate::source::preflight;
use crate::sql::{Connection, Grants, quote_name};

/// The first MySQL to allow RENAME under LOCK TABLES.
const OLDEST_MYSQL: u32 = 80_013;
/// The first MariaDB whose DDL is atomic in a crash.
const OLDEST_MARIADB: u32 = 100_600;
const ON_CHANGING_TABLES: [&str; 6] = ["ALTER", "CREATE", "DROP", "INSERT", "DELETE", "TRIGGER"];

pub(super) fn check_version(version: ServerVersion) -> Result<()> {
    if version.number < if version.is_mariadb() { OLDEST_MARIADB } else { OLDEST_MYSQL } {
        return Err(Error::new(Kind::Source, "this server is too old for a safe cut-over")
            .remedy("migrate needs MySQL 8.0.13 or MariaDB 10.6"));
    }
    Ok(())
}

pub(super) fn check_server(connection: &mut Connection) -> Result<()> {
    let rows =
        connection.rows("SHOW GLOBAL VARIABLES WHERE Variable_name IN ('wsrep_on', 'read_only') AND Value <> 'OFF'")?;
    let is_on = |name: &str| rows.iter().any(|row| row.text(0) == name);
    let (cause, remedy) = if is_on("wsrep_on") {
        let cause = "this is a Galera node, and a lock here does not stop writes on the others";
        (cause.to_owned(), "use the cluster's own ALTER".to_owned())
    } else if is_on("read_only") {
        ("this server is read-only".to_owned(), "give --source the primary".to_owned())
    } else if let Some(finding) = preflight(connection, None)?.into_iter().find(|finding| !finding.passed) {
        (format!("{} is {}, and must be {}", finding.setting, finding.value, finding.expected), finding.mend)
    } else {
        return Ok(());
    };
    Err(Error::new(Kind::Source, cause).remedy(remedy))
}

pub(super) fn check_table(table: &Table) -> Result<()> {
    let flaw = if table.name.is_working() {
        "is a working table of another migration"
    } else if table.engine != "innodb" {
        "is not an InnoDB table"
    } else if table.versioning.is_some() {
        "is system-versioned, and a copy would lose its history"
    } else {
        return Ok(());
    };
    Err(Error::config(format!("{} {flaw}", table.name)).remedy("use the server's own ALTER"))
}

/// A new key is tried against its parent's present form.
pub(super) fn check_new_keys(plan: &Plan) -> Result<()> {
    match plan.keys.iter().find(|key| key.is_new() && key.parent != key.child && plan.changing(&key.parent).is_some()) {
        Some(key) => Err(Error::config(format!(
            "the new key {} refers to {}, which changes too",
            quote_name(&key.name),
            key.parent
        ))
        .remedy("add the key in a second change")),
        None => Ok(()),
    }
}

/// The cut-over alters each changing table and each child, and a policy that cannot be lifted must leave those alone.
pub(super) fn check_policies(policies: &Policies, plan: &Plan, catalog: &Catalog) -> Result<()> {
    let gains_attributes = |column: &Column| {
        matches!(column.kind, ColumnType::Timestamp { .. }) && !column.nullable && column.default == ColumnDefault::None
    };
    for table in plan.children().filter_map(|name| catalog.table(name)) {
        let (flaw, remedy) = if policies.fixed.contains(&PRIMARY_KEY_POLICY) && table.primary_key().is_none() {
            (
                "has no primary key, so sql_require_primary_key forbids any ALTER",
                "GRANT SESSION_VARIABLES_ADMIN ON *.* to the account",
            )
        } else if policies.fixed.contains(&TIMESTAMP_POLICY) && table.columns.iter().any(gains_attributes) {
            ("has a TIMESTAMP to which any ALTER would add a default", "turn explicit_defaults_for_timestamp on")
        } else {
            continue;
        };
        return Err(Error::new(Kind::Source, format!("{} {flaw}", table.name)).remedy(remedy));
    }
    Ok(())
}

/// The cut-over adds keys with the checks off, and partly after its point of no return, so none may be refused there.
pub(super) fn check_key(key: &MovedKey, catalog: &Catalog, new_forms: &NewForms) -> Result<()> {
    let (Some(child), Some(parent)) = (catalog.table(&key.child), catalog.table(&key.parent)) else {
        return Err(Error::config(format!(
            "the foreign key {} refers to {}, which does not exist",
            quote_name(&key.name),
            key.parent
        ))
        .remedy("drop the key first"));
    };
    let refuse = |flaw: String, remedy: &str| {
        Err(Error::config(format!("the foreign key {} of {} would {flaw}", quote_name(&key.name), key.child))
            .remedy(remedy))
    };
    let (new_child, new_parent) =
        (new_forms.get(&key.child).unwrap_or(child), new_forms.get(&key.parent).unwrap_or(parent));
    for (old, old_names, new, names) in [
        (child, &key.before.child, new_child, &key.after.child),
        (parent, &key.before.parent, new_parent, &key.after.parent),
    ] {
        if has_index_on(old, old_names) && !has_index_on(new, names) {
            return refuse(
                format!("have no index in {}", old.name),
                "keep an index that begins with the key's columns",
            );
        }
    }
    let old_pairs = columns(child, &key.before.child).zip(columns(parent, &key.before.parent));
    for ((old, old_other), (new, other)) in
        old_pairs.zip(columns(new_child, &key.after.child).zip(columns(new_parent, &key.after.parent)))
    {
        let name = quote_name(&new.name);
        if (&old.kind, &old_other.kind) != (&new.kind, &other.kind) && !can_be_joined(&new.kind, &other.kind) {
            let remedy = "to change a key's type on both sides, change the parent's column, or use --widen on it";
            return refuse(format!("join {name} to a column of another type or collation"), remedy);
        }
        if !new.nullable && [key.on_delete, key.on_update].contains(&Action::SetNull) {
            return refuse(format!("set {name} to NULL, which the change forbids"), "change the key's rule first");
        }
    }
    Ok(())
}

fn columns<'a>(table: &'a Table, names: &'a [String]) -> impl Iterator<Item = &'a Column> {
    names.iter().filter_map(|name| table.columns.get(table.column_index(name)?))
}

fn has_index_on(table: &Table, names: &[String]) -> bool {
    let columns: Option<Vec<usize>> = names.iter().map(|name| table.column_index(name)).collect();
    columns.is_some_and(|columns| table.indexes.iter().any(|index| index.begins_with(&columns)))
}

pub(super) fn can_be_joined(one: &ColumnType, other: &ColumnType) -> bool {
    use ColumnType::{Char, VarChar};
    match (one, other) {
        (
            Char { collation, .. } | VarChar { collation, .. },
            Char { collation: same, .. } | VarChar { collation: same, .. },
        ) => collation == same,
        _ => one == other,
    }
}

/// The GRANT statements that the account lacks for `plan`. The rows of the tables `staged` pass through a temporary one.
pub(super) fn missing_grants(connection: &mut Connection, plan: &Plan, staged: &[TableName]) -> Result<Vec<String>> {
    let (grants, is_mariadb) = (Grants::load(connection)?, connection.version().is_mariadb());
    // `None` stands for all databases.
    let mut needs = BTreeSet::<(Option<&str>, &str)>::new();
    let changing = plan.tables.iter().flat_map(|table| [&table.name, &table.copy]);
    for name in changing.clone() {
        needs.extend(ON_CHANGING_TABLES.map(|privilege| (level_of(name), privilege)));
    }
    for name in changing.chain(&plan.neighbours) {
        // Any of them may be a child whose key moves, or a parent that a key is put on.
        needs.extend(["ALTER", "LOCK TABLES"].map(|privilege| (level_of(name), privilege)));
        needs.extend((!is_mariadb).then_some((level_of(name), "REFERENCES")));
    }
    needs.extend(staged.iter().map(|name| (level_of(name), "CREATE TEMPORARY TABLES")));
    needs.extend((is_mariadb && !plan.is_in_place).then_some((None, "RELOAD")));
    // A child in a database that it cannot see would keep its key on the old table.
    needs.insert((None, "SELECT"));
    let hidden = grants.reach("SELECT").revoked;
    needs
        .extend(hidden.iter().filter(|it| !TableName::new(it, "").is_system()).map(|it| (Some(it.as_str()), "SELECT")));
    let triggers = Vec::from_iter(plan.tables.iter().flat_map(|table| &table.triggers));
    // With a binlog, both servers keep triggers for the privileged.
    if !plan.is_in_place
        && (is_mariadb || (!triggers.is_empty() && !grants.is_global("SUPER")))
        && connection.row("SELECT @@global.log_bin_trust_function_creators")?.text(0) == "0"
    {
        let on_mysql = if connection.version().number < 80_200 { "SET_USER_ID" } else { "SUPER" };
        needs.insert((None, if is_mariadb { "SUPER" } else { on_mysql }));
    }
    needs.retain(|&(level, privilege)| {
        !level.map_or_else(|| grants.is_global(privilege), |it| grants.covers(privilege, it))
    });
    let grant = |needs: &[(Option<&str>, &str)]| {
        let privileges = Vec::from_iter(needs.iter().map(|(_, privilege)| *privilege)).join(", ");
        format!("GRANT {privileges} ON {}.* TO {};", needs[0].0.map_or("*".to_owned(), quote_name), grants.account)
    };
    Ok(Vec::from_iter(needs).chunk_by(|one, other| one.0 == other.0).map(grant).collect())
}

/// The database on which privileges for `table` are needed.
/// `None`, for all databases, if it is a working table's own, which does not exist yet.
fn level_of(table: &TableName) -> Option<&str> {
    Some(table.database.as_str()).filter(|database| !working::is_working(database))
}
