//! What a column's default amounts to: in the rows that a table already has, and in a sink's schemas.

use super::clock::bare_now;
use super::convert::{Converted, Converter, recode};
use super::decode::{Decoder, Value};
use super::encode::cell_of;
use super::expression::Expression;
use super::literal::plain_text;
use super::partial::{Slot, zero_cell};
use super::questions::ask_one;
use super::row_converter::CellSource;
use super::temporal::Precision;
use super::versioning::{endless_cell, period_cell};
use crate::base::{Flavor, Result, ServerVersion};
use crate::binlog::Session;
use crate::catalog::{Column, ColumnDefault, ColumnType, ShownDefault, Table};
use crate::sql::Oracle;

/// Works out each default that a statement of `session` has worded, such as 69 for a YEAR or a time in its own zone.
pub fn settle_defaults(table: &mut Table, session: &Session, flavor: Flavor, oracle: &mut Oracle) -> Result<()> {
    let converter = Converter::new(session, flavor);
    for column in table.columns.iter_mut().filter(|column| column.shown_default == Some(ShownDefault::Pending)) {
        let slot = converter.literal(column, &column.default, oracle)?;
        let is_ignored = flavor == Flavor::MySql && matches!(column.kind, ColumnType::Text { .. } | ColumnType::Json);
        let shown = match slot.cell().flatten().filter(|_| !is_ignored) {
            None => ColumnDefault::None,
            Some(cell) => match Decoder::new(oracle.sibling(), flavor).decode(column, cell)? {
                Value::Float(number) => ColumnDefault::Number(number.to_string()),
                Value::Double(number) => ColumnDefault::Number(number.to_string()),
                Value::Bit(bits) => ColumnDefault::Number(bits.to_string()),
                Value::Bytes(bytes) => ColumnDefault::Bytes(bytes.to_vec()),
                Value::Text(text) | Value::Uuid(text) | Value::Inet(text) => ColumnDefault::Text(text.to_owned()),
                _ => plain_text(column, cell)?.map_or(ColumnDefault::None, |text| {
                    ColumnDefault::Text(String::from_utf8_lossy(&text).into_owned())
                }),
            },
        };
        column.shown_default = (shown != column.default).then_some(ShownDefault::Is(shown));
    }
    Ok(())
}

impl Converter {
    /// How the new column `at` of `table` is filled in the rows that are there already. It must not be a generated one.
    pub fn filling(&self, table: &Table, at: usize, version: ServerVersion, oracle: &mut Oracle) -> Result<CellSource> {
        let column = &table.columns[at];
        let slot = match (&column.default, table.versioning) {
            (_, Some(period)) if at == period.end => Slot::computed(Some(endless_cell(column, version))),
            (_, Some(period)) if at == period.start => {
                Slot::computed(self.clock.now(6).and_then(|now| period_cell(column, now.seconds, now.micros)))
            }
            _ if column.auto_increment => Slot::Unknown,
            (ColumnDefault::Expression(sql), _) => match literal_within(sql, column, version.flavor) {
                Some(default) => self.literal(column, &default, oracle)?,
                None => return self.evaluate(table, at, sql, oracle),
            },
            (default, _) => self.literal(column, default, oracle)?,
        };
        Ok(CellSource::Constant(slot))
    }

    fn literal(&self, column: &Column, default: &ColumnDefault, oracle: &mut Oracle) -> Result<Slot<'static>> {
        use ColumnDefault as D;
        use ColumnType as T;
        let converted = match (default, &column.kind) {
            (D::None, _) if column.nullable => return Ok(Slot::Null),
            (D::None, T::Enum { .. }) => cell_of(column, b"1").map(Converted::Cell),
            (D::None, T::Geometry { .. }) => (self.flavor == Flavor::MariaDb).then(|| Converted::Cell(Vec::new())),
            (D::None, _) => zero_cell(column).map(Converted::Cell),
            // MySQL takes no literal default for these but an empty one, which it ignores.
            (D::Text(_) | D::Bytes(_), T::Text { .. } | T::Json | T::Geometry { .. })
                if self.flavor == Flavor::MySql =>
            {
                return self.literal(column, &D::None, oracle);
            }
            (&D::CurrentTimestamp { digits }, T::DateTime { .. } | T::Timestamp { .. }) => {
                let kept = Precision::of(column).digits;
                self.now(if digits == 0 { kept } else { digits.min(kept) }, column)
            }
            (&D::CurrentTimestamp { digits }, T::Date | T::Time { .. }) => self.now(digits, column),
            (D::CurrentTimestamp { .. } | D::Expression(_), _) => None,
            // Only the four zeros stand for no year.
            (D::Text(text), T::Year) if matches!(&**text, "0" | "00") => cell_of(column, b"2000").map(Converted::Cell),
            // A double holds that many digits exactly.
            (D::Text(text), T::Decimal { .. }) if text.len() <= 15 && text.contains(['e', 'E']) => {
                self.number(text, column)
            }
            (D::Text(text), T::Bit { .. }) => cell_of(column, text.as_bytes()).map(Converted::Cell),
            (D::Text(text), _) => self.string(text.as_bytes(), "utf8mb4", column),
            (D::Bytes(bytes), T::Bit { .. }) => cell_of(column, bytes).map(Converted::Cell),
            (D::Bytes(bytes), _) => recode(bytes, "binary", column),
            (D::Number(text), _) => self.number(text, column),
        };
        self.resolve(column, converted, oracle)
    }

    /// With an exponent, a literal is a DOUBLE. Otherwise it is exact.
    fn number(&self, text: &str, column: &Column) -> Option<Converted> {
        if text.contains(['e', 'E']) {
            return self.double(text.parse().ok()?, column);
        }
        let (whole, fraction) =
            text.trim_start_matches('-').split_once('.').unwrap_or((text.trim_start_matches('-'), ""));
        let is_negative = text.starts_with('-') && text.contains(|digit| matches!(digit, '1'..='9'));
        let (sign, point) = (if is_negative { "-" } else { "" }, if fraction.is_empty() { "" } else { "." });
        let printed = format!("{sign}{:0>1}{point}{fraction}", whole.trim_start_matches('0'));
        match column.kind {
            // The servers differ on whether a number names a label or counts them.
            ColumnType::Enum { .. } | ColumnType::Set { .. } => None,
            _ if whole.len() + fraction.len() > 65 => None,
            _ => self.exact(printed.as_bytes(), column),
        }
    }

    fn evaluate(&self, table: &Table, at: usize, sql: &str, oracle: &mut Oracle) -> Result<CellSource> {
        let expression = Expression::new(sql, table);
        if !expression.inputs.is_empty() {
            return Ok(CellSource::Compute(expression));
        }
        let Some(sql) = self.clock.freeze(sql) else { return Ok(CellSource::Constant(Slot::Unknown)) };
        let (column, expression) = (&table.columns[at], Expression::new(&sql, table));
        if column.kind.is_temporal() && expression.is_repeatable {
            return self.evaluate_moment(column, &sql, oracle).map(CellSource::Constant);
        }
        let mut row = vec![Slot::Unknown; table.columns.len()];
        expression.fill(table, at, &mut row, oracle)?;
        Ok(CellSource::Constant(row.swap_remove(at)))
    }

    /// Asks for all digits, since the statement's own mode and zone decide what the column makes of them.
    fn evaluate_moment(&self, column: &Column, sql: &str, oracle: &mut Oracle) -> Result<Slot<'static>> {
        let moment = format!("CAST(({sql}) AS DATETIME(6))");
        // A time of day gains the date on which it is cast.
        let dated = format!("IF(CONCAT({sql}) REGEXP '^[0-9]{{4}}-|^[0-9]{{8}}', {moment}, NULL)");
        let question = match column.kind {
            ColumnType::Time { .. } => Some(format!("CAST(({sql}) AS TIME(6))")),
            ColumnType::Timestamp { .. } => {
                self.clock.is_steady_sql(&moment).map(|is| format!("IF({is}, {dated}, NULL)"))
            }
            _ => Some(dated),
        };
        let Some(question) = question else { return Ok(Slot::Unknown) };
        let answer = ask_one(question, oracle)?;
        self.resolve(column, answer.cell().flatten().and_then(|text| self.string(text, "utf8mb4", column)), oracle)
    }
}

/// The default that `sql` amounts to, where its parentheses change nothing.
fn literal_within(sql: &str, column: &Column, flavor: Flavor) -> Option<ColumnDefault> {
    let inner = sql.strip_prefix('(')?.strip_suffix(')')?.trim().to_ascii_lowercase();
    let is_bit_or_year = matches!(column.kind, ColumnType::Bit { .. } | ColumnType::Year);
    match inner.as_str() {
        "null" if column.nullable => Some(ColumnDefault::None),
        "true" | "b'1'" if is_bit_or_year => Some(ColumnDefault::Number("1".into())),
        "false" | "b'0'" if is_bit_or_year => Some(ColumnDefault::Number("0".into())),
        _ if is_bit_or_year && inner.parse::<u64>().is_ok() => Some(ColumnDefault::Number(inner)),
        _ => {
            let is_moment = matches!(column.kind, ColumnType::DateTime { .. } | ColumnType::Timestamp { .. });
            let digits = bare_now(&inner).filter(|_| is_moment && flavor == Flavor::MariaDb)?;
            Some(ColumnDefault::CurrentTimestamp { digits })
        }
    }
}
