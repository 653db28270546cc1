//! One column's change of type: who must make it, and whether it has lost anything.

use super::server_rules::ServerRules;
use crate::catalog::{Column, ColumnType as T};
use crate::sql::quote_name;

/// One column in the table and in its copy.
pub(super) struct Pair {
    pub old: Column,
    pub new: Column,
}

impl Pair {
    pub fn changes_collation(&self) -> bool {
        self.old.kind.string_collation() != self.new.kind.string_collation()
    }

    pub fn changes_type(&self) -> bool {
        (&self.old.kind, self.old.float_digits) != (&self.new.kind, self.new.float_digits)
    }

    /// Whether only one new value can be [the same](Self::is_same_sql) as an old one.
    /// An INSERT that loses nothing then gives what ALTER would. Between other types the two differ.
    pub fn has_one_faithful_result(&self, rules: &ServerRules) -> bool {
        let is_padded = matches!(self.old.kind, T::Char { .. }) && rules.has_mode("PAD_CHAR_TO_FULL_LENGTH");
        match (&self.old.kind, &self.new.kind) {
            (T::Integer { .. }, T::Integer { .. } | T::Decimal { .. }) => true,
            (T::Decimal { scale, .. }, T::Decimal { scale: new_scale, .. }) => scale <= new_scale,
            (old, new) => is_text(old) && is_text(new) && !is_padded,
        }
    }

    /// SQL, for a session in UTC, that is true if `new`, a value of the new column, has lost nothing of `old`.
    pub fn is_same_sql(&self, old: &str, new: &str, rules: &ServerRules) -> String {
        if !self.changes_type() {
            return is_identical_sql(&self.new, old, new);
        }
        let as_utf8 = |sql: &str| bytes(&format!("CONVERT({sql} USING utf8mb4)"));
        let local = |kind: &T, sql: &str| match kind {
            T::Timestamp { .. } => rules.local_time(sql),
            _ => sql.to_owned(),
        };
        let (old, new) = match (&self.old.kind, &self.new.kind) {
            (T::Geometry { .. } | T::Vector { .. }, _) | (_, T::Geometry { .. } | T::Vector { .. }) => {
                (bytes(old), bytes(new))
            }
            (T::Set { labels, .. }, T::Set { labels: others, .. }) => {
                return has_same_members(old, labels, new, others);
            }
            (T::Char { length, collation }, T::Char { length: longer, collation: same })
                if collation.is_binary() && same.is_binary() && length < longer =>
            {
                (format!("RPAD({old}, {longer}, X'00')"), new.to_owned())
            }
            (T::Char { collation, .. } | T::VarChar { collation, .. } | T::Text { collation, .. }, kind)
                if has_text(kind) =>
            {
                (bytes(old), bytes(&format!("CONVERT({new} USING {})", quote_name(&collation.charset))))
            }
            (T::Enum { .. } | T::Set { .. } | T::Json, kind) if has_text(kind) => (as_utf8(old), as_utf8(new)),
            (kind, T::Json) if has_text(kind) => {
                let text = format!("CONVERT({old} USING utf8mb4)");
                (format!("CAST(IF(JSON_VALID({text}), {text}, NULL) AS JSON)"), new.to_owned())
            }
            // One server takes a number for a label's place, and the other for the label.
            (kind, T::Enum { .. } | T::Set { .. }) if !has_text(kind) => {
                return format!("({old} <=> {new} OR {} <=> {})", as_utf8(&local(kind, old)), as_utf8(new));
            }
            // 19.99 is all that the FLOAT nearest to it stands for.
            (T::Float, T::Float | T::Double) | (T::Double, _) => (format!("{old} * 1e0"), format!("{new} * 1e0")),
            (T::Float, _) => (format!("{old} * 1e0"), format!("CAST({new} AS FLOAT) * 1e0")),
            (kind, T::Float) if has_text(kind) => (format!("{old} * 1e0"), format!("CAST({new} AS CHAR) * 1e0")),
            // Compared as they are, both would be rounded to a DOUBLE alike.
            (exact @ (T::Integer { .. } | T::Decimal { .. }), kind)
                if matches!(kind, T::Float | T::Double) || has_text(kind) =>
            {
                let scale = if let T::Decimal { scale, .. } = exact { *scale } else { 0 };
                (old.to_owned(), format!("CAST({new} AS DECIMAL(65, {scale}))"))
            }
            (
                kind @ (T::Bit { .. } | T::Time { .. } | T::DateTime { .. } | T::Timestamp { .. }),
                T::Float | T::Double,
            ) => {
                let number = match kind {
                    T::Timestamp { .. } => format!("CAST({} AS DATETIME(6)) + 0", rules.local_time(old)),
                    _ => format!("{old} + 0"),
                };
                (number, format!("CAST({new} AS DECIMAL(65, 6))"))
            }
            (kind, exact @ (T::Integer { .. } | T::Decimal { .. })) if kind.string_collation().is_some() => {
                let whole_digits = if let T::Decimal { precision, scale } = exact { precision - scale } else { 20 };
                (format!("CAST({old} AS DECIMAL(65, {}))", (65 - whole_digits).min(30)), new.to_owned())
            }
            (T::Timestamp { .. }, T::Timestamp { .. }) => (old.to_owned(), new.to_owned()),
            (old_kind, new_kind) => (local(old_kind, old), local(new_kind, new)),
        };
        format!("{old} <=> {new}")
    }
}

/// SQL, for a session in UTC, that is true if two values of `column`'s type do not differ at all.
pub(super) fn is_identical_sql(column: &Column, one: &str, other: &str) -> String {
    let exact = |sql: &str| match column.kind {
        T::Float | T::Double => format!("{sql} * 1e0"),
        T::Json | T::Geometry { .. } | T::Vector { .. } => bytes(sql),
        ref kind if has_text(kind) => bytes(sql),
        _ => sql.to_owned(),
    };
    format!("{} <=> {}", exact(one), exact(other))
}

/// `value`, a string, as one that compares like `column`'s.
pub(super) fn collated_as(column: &Column, value: &str) -> String {
    match column.kind.string_collation() {
        Some(it) => format!("CONVERT({value} USING {}) COLLATE {}", quote_name(&it.charset), quote_name(&it.name)),
        None => value.to_owned(),
    }
}

/// A SET's text lists its members in the order of the definition, so their bits are compared.
fn has_same_members(old: &str, old_labels: &[String], new: &str, new_labels: &[String]) -> String {
    let [old, new] = [old, new].map(|set| format!("CAST({set} AS UNSIGNED)"));
    let moved = old_labels.iter().enumerate().filter_map(|(from, label)| {
        Some(format!(" | ({old} >> {from} & 1) << {}", new_labels.iter().position(|other| other == label)?))
    });
    format!("({old} & 0{}) <=> {new} AND BIT_COUNT({old}) <=> BIT_COUNT({new})", moved.collect::<String>())
}

fn bytes(sql: &str) -> String {
    format!("CAST({sql} AS BINARY)")
}

fn has_text(kind: &T) -> bool {
    kind.string_collation().is_some() || matches!(kind, T::Enum { .. } | T::Set { .. })
}

/// Characters, as opposed to bytes.
fn is_text(kind: &T) -> bool {
    match kind {
        T::Enum { collation, .. } => !collation.is_binary(),
        _ => kind.string_collation().is_some_and(|collation| !collation.is_binary()),
    }
}
