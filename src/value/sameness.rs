//! The changes to a column that leave its cells, or at least its keys, as they are.
//!
//! A strict statement that succeeded has clamped, cut and replaced nothing, so it keeps more.

use super::cell::zero_padded_length;
use super::convert::Converter;
use super::encode::integer_range;
use crate::base::Flavor;
use crate::catalog::{Collation, Column, ColumnType};

impl Converter {
    /// Whether every cell of `from`, NULL included, is unchanged in `to`.
    pub fn keeps_cells(&self, from: &Column, to: &Column) -> bool {
        self.keeps_values(from, to) && self.replaces_nothing(from, to)
    }

    /// Whether every cell gives the same keys in `to`, and is converted without doubt.
    pub fn keeps_keys(&self, from: &Column, to: &Column) -> bool {
        use ColumnType as T;
        let has_same_keys = match (&from.kind, &to.kind) {
            (&T::Integer { bytes: was, unsigned: was_unsigned }, &T::Integer { bytes, unsigned }) => {
                let (old, new) = (integer_range(was, was_unsigned), integer_range(bytes, unsigned));
                self.is_strict_about(to) || (new.contains(old.start()) && new.contains(old.end()))
            }
            (T::Enum { .. } | T::Set { .. }, _) => keeps_label_numbers(from, to),
            (old, new) => {
                self.keeps_values(from, to)
                    && old.string_collation() == new.string_collation()
                    && zero_padded_length(from) == zero_padded_length(to)
            }
        };
        has_same_keys && self.replaces_nothing(from, to)
    }

    /// Whether the server has left each NULL, each 0 and each odd date alone.
    fn replaces_nothing(&self, from: &Column, to: &Column) -> bool {
        if self.clears_dates && matches!(to.kind, ColumnType::Date | ColumnType::DateTime { .. }) {
            return false;
        }
        if is_numbered(from, to) {
            return !from.nullable && !self.numbers_zero;
        }
        // A NULL in a TIMESTAMP becomes the present in any mode.
        to.nullable || !from.nullable || (self.is_strict_about(to) && !matches!(to.kind, ColumnType::Timestamp { .. }))
    }

    /// A virtual column's values are not looked at when it changes.
    fn is_strict_about(&self, column: &Column) -> bool {
        self.is_strict && column.generated.is_none()
    }

    /// Whether every cell of `from` that is not NULL is also the cell of its value in `to`.
    pub(super) fn keeps_values(&self, from: &Column, to: &Column) -> bool {
        use ColumnType as T;
        let is_strict = self.is_strict_about(to);
        let keeps_text = |old: &Collation, new: &Collation| {
            old.charset == new.charset || (old.charset == "utf8mb3" && new.charset == "utf8mb4")
        };
        let keeps_values = match (&from.kind, &to.kind) {
            (T::Integer { bytes: old, .. }, T::Integer { bytes: new, .. }) if is_strict => old == new,
            // Spaces are cut in any mode, but a CHAR's cell ends with none.
            (T::Char { length: was, collation: old }, T::Char { length, collation: new }) => {
                (was <= length || (is_strict && !old.is_binary())) && keeps_text(old, new)
            }
            (T::VarChar { length: was, collation: old }, T::VarChar { length, collation: new }) => {
                (was <= length || (is_strict && old.is_binary() && !to.compressed)) && keeps_text(old, new)
            }
            (T::Char { length: was, collation: old }, T::VarChar { length, collation: new }) => {
                (was <= length || is_strict) && keeps_text(old, new) && !old.is_binary() && !self.pads_char
            }
            (T::VarChar { length, collation: old }, T::Text { length_bytes, collation: new }) => {
                let bytes = u64::from(*length) * u64::from(old.max_bytes) + u64::from(to.compressed);
                bytes >> (8 * length_bytes.min(&4)) == 0 && keeps_text(old, new)
            }
            (T::Text { length_bytes: was, collation: old }, T::Text { length_bytes, collation: new }) => {
                was <= length_bytes && keeps_text(old, new)
            }
            (T::Enum { .. } | T::Set { .. }, _) => {
                keeps_label_numbers(from, to) && from.wire(Flavor::MySql) == to.wire(Flavor::MySql)
            }
            (T::Geometry { .. }, T::Geometry { .. }) => true,
            (old, new) => {
                old == new
                    && (to.float_digits.is_none() || from.float_digits == to.float_digits)
                    && (is_strict || from.unsigned_fraction || !to.unsigned_fraction)
            }
        };
        keeps_values && from.compressed == to.compressed && from.legacy_temporal == to.legacy_temporal
    }
}

/// Whether the column becomes AUTO_INCREMENT, which numbers the rows that have no number.
pub fn is_numbered(from: &Column, to: &Column) -> bool {
    to.auto_increment && !from.auto_increment
}

/// Whether labels were at most added at the end.
pub fn keeps_label_numbers(from: &Column, to: &Column) -> bool {
    match (&from.kind, &to.kind) {
        (ColumnType::Enum { labels: old, .. }, ColumnType::Enum { labels: new, .. })
        | (ColumnType::Set { labels: old, .. }, ColumnType::Set { labels: new, .. }) => new.starts_with(old),
        _ => false,
    }
}
