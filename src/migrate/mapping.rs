//! How a table's rows become its copy's, and by which columns the two are matched.

use super::conversion::Pair;
use super::copy_table;
use super::definition::Definition;
use super::plan::Changing;
use super::secrets::Secrets;
use super::server_rules::ServerRules;
use super::session::WriteSession;
use super::stage::Stage;
use crate::base::{Error, Result};
use crate::catalog::{
    Column, ColumnDefault, ColumnOrigin, ColumnType, Dialect, Index, IndexKind, IndexPart, Table, TableName,
};
use crate::chunk::ChunkKey;

pub(super) struct Mapping {
    pub copy: TableName,
    pub secrets: Secrets,
    /// The table with only the columns that rows are matched by, and the index that it is read by.
    pub keys: Table,
    pub order: ChunkKey,
    /// The copy's unique index among those columns.
    pub copy_index: Index,
    /// The pair for each column of `keys`.
    pub matched: Vec<Pair>,
    /// Every column whose values are copied.
    pub copied: Vec<Pair>,
    /// The stored generated columns that the change does not concern. The copy computes them anew.
    pub recomputed: Vec<Pair>,
    /// New columns that need a value and have no default, each with what an ALTER would give it.
    pub filled: Vec<(String, &'static str)>,
    /// Set if the copy is an old table with columns that the table has lost.
    pub saved: Option<Saved>,
    /// The columns in which the change makes dates.
    pub new_dates: Vec<String>,
    /// A range of the table's key is a range of an index of the copy too.
    pub shares_ranges: bool,
    /// An insert into the copy evaluates something: a generated column, a default, a check or an index's expression.
    pub has_expressions: bool,
    /// So does a delete, in order to find the row's entries in an index.
    pub has_computed_index: bool,
    pub rules: ServerRules,
    pub accepts_rounding: bool,
    /// Set if rows cannot go straight from the table to the copy.
    pub stage: Option<Stage>,
    /// Set once the comparison runs in a consistent read, which the stage's ALTER would end.
    pub is_swapped: bool,
}

/// A table like the copy, which gets each row before that is deleted there. A row that comes back finds its values in it.
pub(super) struct Saved {
    pub table: TableName,
    /// The columns whose values only it has.
    pub columns: Vec<String>,
    /// The places in `matched` of the columns by which a row is found in it.
    pub key: Vec<usize>,
}

impl Mapping {
    /// `copy` is the table's copy, or another table in that form.
    pub fn load(
        session: &mut WriteSession,
        dialect: &Dialect,
        (table, copy): (&Changing, &TableName),
        (rules, accepts_rounding): (&ServerRules, bool),
    ) -> Result<Self> {
        let (before, _) = with_usable_indexes(session, dialect, &table.name)?;
        let (after, definition) = with_usable_indexes(session, dialect, copy)?;
        let mut mapping = Self::of_keys(&before, &after, table, (rules, accepts_rounding))?;
        mapping.add_columns(&before, &after, table);
        if let Some(saved) = table.saved.clone().filter(|_| *copy == table.copy) {
            let is_lost = |column: &&Column| {
                column.generated.is_none() && mapping.copied.iter().all(|it| it.new.name != column.name)
            };
            let place = |part: &IndexPart| {
                mapping.matched.iter().position(|it| after.column_index(&it.new.name) == part.column)
            };
            let columns = after.columns.iter().filter(is_lost).map(|column| column.name.clone()).collect();
            mapping.saved =
                Some(Saved { table: saved, columns, key: mapping.copy_index.parts.iter().filter_map(place).collect() });
        }
        mapping.has_expressions |= mapping.has_computed_index || definition.may_have_checks();
        mapping.check(&after)?;
        // In the server's session, a constant may not find such a key's row.
        let needs_own_session = |pair: &Pair| {
            is_date(&pair.old)
                || (matches!(pair.old.kind, ColumnType::Char { .. }) && rules.has_mode("PAD_CHAR_TO_FULL_LENGTH"))
        };
        if mapping.copied.iter().any(|pair| mapping.needs_alter(pair))
            || (mapping.has_expressions && mapping.matched.iter().any(needs_own_session))
        {
            mapping.stage = Some(Stage::new(&mut session.main, &mapping)?);
        }
        Ok(mapping)
    }

    fn of_keys(
        before: &Table,
        after: &Table,
        table: &Changing,
        (rules, accepts_rounding): (&ServerRules, bool),
    ) -> Result<Self> {
        if after.columns.len() != table.origins.len() {
            return Err(refusal(format!("the server gives {} other columns than the change names", table.name)));
        }
        let (index, copy_index, columns) = choose_keys(before, after, table).ok_or_else(|| {
            Error::config(format!("{} has no usable key: rows cannot be matched with those of a copy", table.name)).remedy(
                "it needs a primary key, or a unique key of NOT NULL columns that is not IGNORED, both before and after the \
                 change. Their columns must be whole numbers, strings or dates that exist already, and stay of their kind",
            )
        })?;
        let old_columns = Vec::from_iter(columns.iter().map(|&(old, _)| old));
        let keys = Table { name: table.name.clone(), ..before.reduced_to(Some(index), &old_columns) };
        let pair = |&(old, new): &Places| Pair { old: before.columns[old].clone(), new: after.columns[new].clone() };
        let (ordered, matched) = (&columns[..index.parts.len()], Vec::from_iter(columns.iter().map(pair)));
        let heirs = Vec::from_iter(ordered.iter().map(|&(_, new)| new));
        let shares_ranges = after.indexes.iter().any(|index| index.begins_with(&heirs))
            && !matched[..ordered.len()].iter().any(Pair::changes_collation);
        Ok(Self {
            copy: after.name.clone(),
            secrets: Secrets::default(),
            order: ChunkKey::rough(&keys).ok_or_else(|| Error::internal("the chosen key has no order"))?,
            keys,
            copy_index: copy_index.clone(),
            matched,
            copied: Vec::new(),
            recomputed: Vec::new(),
            filled: Vec::new(),
            saved: None,
            new_dates: Vec::new(),
            shares_ranges,
            has_expressions: false,
            has_computed_index: has_computed_index(after),
            rules: rules.clone(),
            accepts_rounding,
            stage: None,
            is_swapped: false,
        })
    }

    fn add_columns(&mut self, before: &Table, after: &Table, table: &Changing) {
        for (column, origin) in after.columns.iter().zip(&table.origins) {
            let pair = match origin {
                ColumnOrigin::Old(old) => Some(Pair { old: before.columns[*old].clone(), new: column.clone() }),
                _ => None,
            };
            if is_date(column) && !column.is_virtual() && pair.as_ref().is_none_or(Pair::changes_type) {
                self.new_dates.push(column.name.clone());
            }
            self.has_expressions |= column.generated.is_some();
            match pair {
                _ if column.is_virtual() => {}
                Some(pair) if column.generated.is_some() => self.recomputed.push(pair),
                Some(pair) => self.copied.push(pair),
                None if column.generated.is_some() => {}
                None => {
                    self.filled.extend(implicit_default(column).map(|value| (column.name.clone(), value)));
                    self.has_expressions |=
                        matches!(column.default, ColumnDefault::CurrentTimestamp { .. } | ColumnDefault::Expression(_));
                }
            }
        }
    }

    /// Fails for a copy whose rows could not be taken out and put in again.
    fn check(&self, after: &Table) -> Result<()> {
        let name = &self.keys.name;
        let is_in_local_time =
            |pair: &Pair| matches!(pair.old.kind, ColumnType::Timestamp { .. }) && !self.rules.is_utc;
        if self.has_computed_index && self.matched.iter().any(is_in_local_time) {
            return Err(refusal(format!(
                "the key of {name} has a TIMESTAMP, which is found in UTC, and an index is computed in the server's time zone"
            )));
        }
        if after.column_index("FTS_DOC_ID").is_some() && after.indexes.iter().any(|it| it.kind == IndexKind::Fulltext) {
            return Err(refusal(format!(
                "{name} has a column FTS_DOC_ID, whose values InnoDB takes only once and in rising order"
            )));
        }
        Ok(())
    }

    /// Whether only the server's ALTER can say what the column's new values are.
    pub fn needs_alter(&self, pair: &Pair) -> bool {
        pair.changes_type() && (self.accepts_rounding || !pair.has_one_faithful_result(&self.rules))
    }

    /// Takes the names that the table and its copy have after the cut-over.
    pub fn follow_swap(&mut self, table: &Changing) {
        (self.keys.name, self.copy, self.is_swapped) = (table.old.clone(), table.name.clone(), true);
    }
}

/// Whether an index is on an expression or a virtual column.
pub(super) fn has_computed_index(table: &Table) -> bool {
    let mut parts = table.indexes.iter().flat_map(|index| &index.parts);
    parts.any(|part| part.column.is_none_or(|at| table.columns[at].is_virtual()))
}

fn refusal(cause: String) -> Error {
    Error::config(cause).remedy("use the server's own ALTER")
}

/// MySQL lets a session use an invisible index. MariaDB does not, so there it is as good as absent.
fn with_usable_indexes(session: &mut WriteSession, dialect: &Dialect, name: &TableName) -> Result<(Table, Definition)> {
    let (mut table, definition) = (copy_table::load(session, dialect, name)?, Definition::of(&mut session.main, name)?);
    let ignored = definition.ignored_indexes();
    // It is still kept up to date, and finds no row, which is also true of a hashed one.
    table.indexes.iter_mut().filter(|index| ignored.contains(&index.name)).for_each(|index| index.hashed = true);
    Ok((table, definition))
}

/// Where one column is in the table, and in the copy.
type Places = (usize, usize);

/// A unique index of the table and one of the copy, and the columns of both, the former's first.
fn choose_keys<'a>(
    before: &'a Table,
    after: &'a Table,
    table: &Changing,
) -> Option<(&'a Index, &'a Index, Vec<Places>)> {
    let usable = |old: usize, new: usize| can_match(&before.columns[old], &after.columns[new]).then_some((old, new));
    let own = unique_keys(before).filter_map(|(index, columns)| {
        Some((index, columns.into_iter().map(|old| usable(old, table.heir_of(old)?)).collect::<Option<Vec<_>>>()?))
    });
    let copys = Vec::from_iter(unique_keys(after).filter_map(|(index, columns)| {
        let pair = |new: usize| if let ColumnOrigin::Old(old) = table.origins[new] { usable(old, new) } else { None };
        Some((index, columns.into_iter().map(pair).collect::<Option<Vec<_>>>()?))
    }));
    let choices = own.flat_map(|(index, columns)| {
        copys.iter().map(move |(copy_index, others)| {
            let extra = others.iter().filter(|pair| !columns.contains(pair));
            (index, *copy_index, columns.iter().chain(extra).copied().collect::<Vec<_>>())
        })
    });
    choices.min_by_key(|(index, _, columns)| (index.kind != IndexKind::Primary, columns.len()))
}

/// The indexes that tell all rows apart, with their columns.
fn unique_keys(table: &Table) -> impl Iterator<Item = (&Index, Vec<usize>)> {
    let unique = table
        .indexes
        .iter()
        .filter(|index| matches!(index.kind, IndexKind::Primary | IndexKind::Unique) && !index.hashed);
    unique.filter_map(|index| {
        let is_whole = |part: &IndexPart| {
            part.column
                .filter(|&at| part.prefix.is_none() && !table.columns[at].nullable && !table.columns[at].is_virtual())
        };
        Some((index, index.parts.iter().map(is_whole).collect::<Option<_>>()?))
    })
}

/// Whether a constant for the old column finds the same row in the new one.
fn can_match(old: &Column, new: &Column) -> bool {
    use ColumnType as T;
    let is_comparable = match (&old.kind, &new.kind) {
        (T::Integer { .. } | T::Decimal { .. }, T::Integer { .. } | T::Decimal { .. }) => true,
        (T::Char { .. } | T::VarChar { .. }, T::Char { .. } | T::VarChar { .. }) => true,
        (T::Time { .. }, T::Time { .. }) | (T::DateTime { .. }, T::DateTime { .. }) => true,
        (T::Timestamp { .. }, T::Timestamp { .. }) => true,
        (T::Enum { labels, .. }, T::Enum { labels: more, .. }) => more.starts_with(labels),
        (old, new) => old == new,
    };
    is_comparable && crate::chunk::has_order(old)
}

fn is_date(column: &Column) -> bool {
    matches!(column.kind, ColumnType::Date | ColumnType::DateTime { .. } | ColumnType::Timestamp { .. })
}

fn implicit_default(column: &Column) -> Option<&'static str> {
    use ColumnType as T;
    (!column.nullable && !column.auto_increment && column.default == ColumnDefault::None).then_some(match column.kind {
        T::Char { .. } | T::VarChar { .. } | T::Text { .. } | T::Set { .. } | T::Geometry { .. } | T::Vector { .. } => {
            "''"
        }
        T::Enum { .. } => "1",
        T::Json => "'null'",
        T::Uuid => "'00000000-0000-0000-0000-000000000000'",
        T::Inet4 => "'0.0.0.0'",
        T::Inet6 => "'::'",
        _ => "0",
    })
}
