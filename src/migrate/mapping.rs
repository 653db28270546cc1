//! How a table's rows become its copy's, and by which columns the two are matched.

use super::plan::Changing;
use crate::catalog::{Column, ColumnDefault, ColumnOrigin, ColumnType, Index, IndexKind, IndexPart, Table, TableName};
use crate::error::{Error, Result};
use crate::extent::ChunkKey;
use crate::sql::quote_name;

/// One column in the table and in its copy.
pub(super) struct Pair {
    pub old: Column,
    pub new: Column,
}

pub(super) struct Mapping {
    pub copy: TableName,
    /// The table with only the columns that rows are matched by, and the index that it is read by.
    pub keys: Table,
    pub order: ChunkKey,
    /// The copy's unique index among those columns.
    pub copy_index: Index,
    /// The pair for each column of `keys`.
    pub matched: Vec<Pair>,
    /// Every column whose values are copied.
    pub copied: Vec<Pair>,
    /// New columns that need a value and have no default, each with what an ALTER would give it.
    pub filled: Vec<(String, &'static str)>,
    /// A range of the table's key is a range of an index of the copy too.
    pub shares_ranges: bool,
    /// The server's time zone decides some new value, as it would in an ALTER.
    pub needs_local_time: bool,
}

impl Mapping {
    pub fn new(before: &Table, after: &Table, table: &Changing) -> Result<Self> {
        if after.columns.len() != table.origins.len() {
            return Err(Error::config(format!("the server gives {} other columns than the change names", table.name))
                .remedy("use the server's own ALTER"));
        }
        let pair = |old: usize, new: usize| Pair { old: before.columns[old].clone(), new: after.columns[new].clone() };
        let (index, copy_index, columns) = choose_keys(before, after, table).ok_or_else(|| {
            Error::config(format!("{} has no usable key: rows cannot be matched with those of a copy", table.name)).remedy(
                "it needs a primary key, or a unique key of NOT NULL columns, both before and after the change. Their \
                 columns must be whole numbers, strings or dates that exist already, and stay of their kind",
            )
        })?;
        let mut keys = Table::new(table.name.clone(), "innodb", before.collation.clone(), Vec::new());
        keys.columns = columns.iter().map(|&(old, _)| before.columns[old].clone()).collect();
        let parts = index.parts.iter().enumerate().map(|(at, part)| IndexPart { column: Some(at), ..part.clone() });
        keys.indexes.push(Index { kind: IndexKind::Primary, parts: parts.collect(), ..index.clone() });

        let (mut copied, mut filled, mut needs_local_time) = (Vec::new(), Vec::new(), false);
        let has_timestamps = after.columns.iter().any(is_timestamp);
        for (at, (column, origin)) in after.columns.iter().zip(&table.origins).enumerate() {
            needs_local_time |= match origin {
                _ if column.generated.is_some() => has_timestamps,
                ColumnOrigin::Old(old) => {
                    copied.push(pair(*old, at));
                    is_timestamp(&before.columns[*old]) != is_timestamp(column)
                }
                _ => {
                    filled.extend(implicit_default(column).map(|value| (column.name.clone(), value)));
                    matches!(column.default, ColumnDefault::CurrentTimestamp { .. } | ColumnDefault::Expression(_))
                        && !is_timestamp(column)
                }
            };
        }
        let (ordered, matched) =
            (&columns[..index.parts.len()], Vec::from_iter(columns.iter().map(|&(old, new)| pair(old, new))));
        let heirs = Vec::from_iter(ordered.iter().map(|&(_, new)| new));
        let shares_ranges = after.indexes.iter().any(|index| index.begins_with(&heirs))
            && !matched[..ordered.len()].iter().any(Pair::changes_collation);
        if needs_local_time && matched.iter().any(|pair| is_timestamp(&pair.old)) {
            return Err(Error::config(format!(
                "the key of {} has a TIMESTAMP, and the change depends on the time zone",
                table.name
            ))
            .remedy("use the server's own ALTER"));
        }
        let order = ChunkKey::of(&keys).ok_or_else(|| Error::internal("the chosen key has no order"))?;
        let (copy, copy_index) = (table.copy.clone(), copy_index.clone());
        Ok(Self { copy, keys, order, copy_index, matched, copied, filled, shares_ranges, needs_local_time })
    }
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
    is_comparable && crate::extent::has_order(old)
}

fn is_timestamp(column: &Column) -> bool {
    matches!(column.kind, ColumnType::Timestamp { .. })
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

impl Pair {
    pub fn changes_collation(&self) -> bool {
        self.old.kind.string_collation() != self.new.kind.string_collation()
    }

    /// SQL that is true if `new`, a value of the new column, has lost nothing of `old`.
    pub fn is_same_sql(&self, old: &str, new: &str) -> String {
        use ColumnType as T;
        let bytes = |sql: &str| format!("CAST({sql} AS BINARY)");
        let has_text = |kind: &T| kind.string_collation().is_some() || matches!(kind, T::Enum { .. } | T::Set { .. });
        let (old, new) = match (&self.old.kind, &self.new.kind) {
            (T::Geometry { .. } | T::Vector { .. }, _) => (bytes(old), bytes(new)),
            (kind, same) if kind == same && has_text(kind) => (bytes(old), bytes(new)),
            (T::Char { collation, .. } | T::VarChar { collation, .. } | T::Text { collation, .. }, kind)
                if has_text(kind) =>
            {
                (bytes(old), bytes(&format!("CONVERT({new} USING {})", quote_name(&collation.charset))))
            }
            (T::Enum { .. } | T::Set { .. } | T::Json, kind) if has_text(kind) => {
                (bytes(&format!("CONVERT({old} USING utf8mb4)")), bytes(&format!("CONVERT({new} USING utf8mb4)")))
            }
            (kind, T::Json) if has_text(kind) => {
                (format!("CAST(CONVERT({old} USING utf8mb4) AS JSON)"), new.to_owned())
            }
            // Compared as they are, both would be rounded alike.
            (T::Integer { .. }, T::Float | T::Double) => (old.to_owned(), format!("CAST({new} AS DECIMAL(65))")),
            (T::Decimal { scale, .. }, T::Float | T::Double) => {
                (old.to_owned(), format!("CAST({new} AS DECIMAL(65, {scale}))"))
            }
            // In local time, two moments can look alike.
            (T::Timestamp { .. }, T::Timestamp { .. }) => {
                (format!("UNIX_TIMESTAMP({old})"), format!("UNIX_TIMESTAMP({new})"))
            }
            _ => (old.to_owned(), new.to_owned()),
        };
        format!("{old} <=> {new}")
    }
}

/// `value`, a string, as one that compares like `column`'s.
pub(super) fn collated_as(column: &Column, value: &str) -> String {
    match column.kind.string_collation() {
        Some(it) => format!("CONVERT({value} USING {}) COLLATE {}", quote_name(&it.charset), quote_name(&it.name)),
        None => value.to_owned(),
    }
}
