//! Changing a key's type: the columns that are joined to it follow.

use std::collections::{BTreeMap, BTreeSet};

use super::alteration::{Alteration, Circumstances};
use super::definition::Definition;
use super::fitness::can_be_joined;
use super::session::WriteSession;
use crate::base::{Error, Result};
use crate::catalog::{ColumnOrigin, ColumnType, Table, TableName};
use crate::inspect::{parse_table, table_label};
use crate::sql::quote_name;

/// Each table that changes, with its clauses.
pub(super) type Alterations = BTreeMap<TableName, Alteration>;

/// A table, and the place of one of its columns.
type ColumnOf<'a> = (&'a TableName, usize);

/// One column that refers to another.
struct Link<'a> {
    child: ColumnOf<'a>,
    parent: ColumnOf<'a>,
    /// The config declares it, and the server knows nothing of it.
    is_declared: bool,
}

/// What `--widen` asks for. It is empty if all columns have the type already.
pub(super) fn widen(
    session: &mut WriteSession,
    given: &Circumstances<'_>,
    table: &Table,
    (column, to): (&str, &str),
) -> Result<Alterations> {
    let place = table.column_index(column).ok_or_else(|| {
        Error::config(format!("{} has no column {}", table.name, quote_name(column))).remedy("check --widen")
    })?;
    let (start, links, mut all) = ((&table.name, place), links(given, table)?, Alterations::new());
    if let Some((parent, place)) = parent_of(&links, start) {
        let name = quote_name(&given.table(parent)?.columns[place].name);
        return Err(Error::config(format!("that column refers to {parent}.{name}, and must have its type"))
            .remedy(format!("widen that column of {}; this one then follows", table_label(parent))));
    }
    retype(session, given, (start, to), &mut all)?;
    let new = given.altered(session, table, &all[&table.name])?.0.columns.swap_remove(place).kind;
    if new == table.columns[place].kind {
        all.clear();
    }
    followers(given, &links, start, &new)?.into_iter().try_for_each(|it| retype(session, given, (it, to), &mut all))?;
    Ok(all)
}

/// `alteration`, and what it takes for other columns to follow each key whose type it changes.
pub(super) fn with_followers(
    session: &mut WriteSession,
    given: &Circumstances<'_>,
    table: &Table,
    alteration: Alteration,
) -> Result<Alterations> {
    let (after, origins) = given.altered(session, table, &alteration)?;
    let mut links = links(given, table)?;
    let new_kind = |old: usize| Some(&after.columns[origins.iter().position(|it| *it == ColumnOrigin::Old(old))?].kind);
    let is_in_key = |old: usize| {
        after.foreign_keys.iter().flat_map(|key| &key.columns).any(|&at| origins[at] == ColumnOrigin::Old(old))
    };
    links.retain(|link| link.is_declared || *link.child.0 != table.name || is_in_key(link.child.1));
    let is_retyped = |old: usize| new_kind(old) != Some(&table.columns[old].kind);
    let mut all = Alterations::from([(table.name.clone(), alteration)]);
    for (place, column) in table.columns.iter().enumerate() {
        let start = (&table.name, place);
        let Some((new, to)) = new_kind(place).and_then(|new| Some((new, type_sql(new)?))) else { continue };
        if type_sql(&column.kind).as_ref() != Some(&to) && parent_of(&links, start).is_none() {
            let mut followers = followers(given, &links, start, new)?;
            followers.retain(|&(name, place)| *name != table.name || !is_retyped(place));
            followers.into_iter().try_for_each(|it| retype(session, given, (it, &to), &mut all))?;
        }
    }
    Ok(all)
}

/// Adds the clause that gives a column the type `to`, and leaves all else of it.
fn retype(
    session: &mut WriteSession,
    given: &Circumstances<'_>,
    ((name, place), to): (ColumnOf<'_>, &str),
    all: &mut Alterations,
) -> Result<()> {
    let column = &given.table(name)?.columns[place];
    let has_labels = matches!(column.kind, ColumnType::Enum { .. } | ColumnType::Set { .. });
    let retyped = Definition::of(&mut session.main, name)?.retyped(&column.name, to).filter(|_| !has_labels);
    let retyped = retyped.ok_or_else(|| {
        Error::config(format!("{name}.{} cannot be widened", quote_name(&column.name)))
            .remedy("--widen is for numbers and strings")
    })?;
    // The user's clauses stay last, since they may end in a comment or in partitions.
    let clauses = &mut all.entry(name.clone()).or_default().clauses;
    *clauses = format!("MODIFY {retyped}{}{clauses}", if clauses.is_empty() { "" } else { ", " });
    Ok(())
}

fn links<'a>(given: &'a Circumstances<'_>, asked: &Table) -> Result<Vec<Link<'a>>> {
    let (catalog, mut links) = (&given.catalog, Vec::new());
    for (child, key) in catalog.tables().flat_map(|child| child.foreign_keys.iter().map(move |key| (child, key))) {
        let Some(parent) = catalog.table(&key.parent) else { continue };
        links.extend(key.columns.iter().zip(&key.parent_columns).filter_map(|(&own, name)| {
            let parent = (&parent.name, parent.column_index(name)?);
            Some(Link { child: (&child.name, own), parent, is_declared: false })
        }));
    }
    let find = |table: &str, column: &str| {
        let name = parse_table(table).ok()?;
        let table = catalog.table(&given.dialect.table_name(&name.database, &name.table))?;
        Some((&table.name, table.column_index(column)?))
    };
    for relation in given.settings.relations.iter().filter(|relation| relation.parent_server.is_none()) {
        for (own, other) in relation.columns.iter().zip(&relation.parent_columns) {
            match (find(&relation.child, own), find(&relation.parent, other)) {
                (Some(child), Some(parent)) => links.push(Link { child, parent, is_declared: true }),
                (None, Some((parent, _))) if *parent == asked.name => {
                    let cause =
                        format!("the relation {:?} names a column that the source does not have", relation.name);
                    return Err(Error::config(cause).remedy("correct its `child` and `columns`"));
                }
                _ => {}
            }
        }
    }
    Ok(links)
}

/// The column of another table that a foreign key makes `column` refer to.
fn parent_of<'a>(links: &[Link<'a>], column: ColumnOf<'_>) -> Option<ColumnOf<'a>> {
    links.iter().find(|link| !link.is_declared && link.child == column && link.parent.0 != column.0).map(|it| it.parent)
}

/// The columns that must change once `start` has the type `new`. A foreign key binds both of its ends,
/// while a declared relation only needs room in the child.
fn followers<'a>(
    given: &Circumstances<'_>,
    links: &[Link<'a>],
    start: ColumnOf<'a>,
    new: &ColumnType,
) -> Result<BTreeSet<ColumnOf<'a>>> {
    let (mut followers, mut met, mut unvisited) = (BTreeSet::new(), BTreeSet::from([start]), vec![start]);
    while let Some(column) = unvisited.pop() {
        for link in links.iter().filter(|link| link.parent == column || (link.child == column && !link.is_declared)) {
            let other = if link.parent == column { link.child } else { link.parent };
            let kind = &given.table(other.0)?.columns[other.1].kind;
            let fits = can_be_joined(kind, new);
            if is_narrower(kind, new) || !(fits || link.is_declared) {
                followers.extend(Some(other).filter(|other| *other != start));
            }
            if (fits || followers.contains(&other)) && met.insert(other) {
                unvisited.push(other);
            }
        }
    }
    Ok(followers)
}

/// Whether `other` is of the same sort, and has room for greater or longer values.
fn is_narrower(kind: &ColumnType, other: &ColumnType) -> bool {
    use ColumnType::{Decimal, Integer};
    match (kind, other) {
        (Integer { bytes, unsigned }, Integer { bytes: more, unsigned: other }) => (bytes, unsigned) < (more, other),
        (Decimal { precision, scale }, Decimal { precision: more, scale: same }) => precision < more && scale == same,
        _ => kind.length().zip(other.length()).is_some_and(|(length, longer)| length < longer),
    }
}

/// `None` unless it is a type that keys outgrow.
fn type_sql(kind: &ColumnType) -> Option<String> {
    let string = if kind.string_collation().is_some_and(|it| it.is_binary()) { "BINARY" } else { "CHAR" };
    Some(match kind {
        ColumnType::Integer { bytes, unsigned } => {
            let size = [(1, "TINY"), (2, "SMALL"), (3, "MEDIUM"), (8, "BIG")].into_iter().find(|it| it.0 == *bytes);
            format!("{}INT{}", size.map_or("", |it| it.1), if *unsigned { " UNSIGNED" } else { "" })
        }
        ColumnType::Decimal { precision, scale } => format!("DECIMAL({precision},{scale})"),
        ColumnType::Char { length, .. } => format!("{string}({length})"),
        ColumnType::VarChar { length, .. } => format!("VAR{string}({length})"),
        _ => return None,
    })
}
