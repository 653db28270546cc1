//! Generated columns and defaults, evaluated by the source for rows that it no longer has.

use super::convert::{from_labels, string_cell};
use super::encode::cell_of;
use super::literal::{may_fill_zeros, typed_sql};
use super::partial::Slot;
use super::questions::Questions;
use super::temporal::Date;
use crate::base::Result;
use crate::catalog::lexer::{self, Kind, Rules};
use crate::catalog::{Column, ColumnDefault, ColumnType, Table};
use crate::sql::{Oracle, quote_name};

/// Functions whose result depends on when, where or by whom they are called.
const VOLATILE_CALLS: &str = "aes_decrypt aes_encrypt connection_id curdate curtime database default \
    des_decrypt des_encrypt encrypt found_rows from_unixtime last_insert_id lastval nextval now rand random_bytes \
    row_count rownum schema session_user setval sys_guid sysdate system_user unix_timestamp user uuid uuid_short \
    uuid_v4 uuid_v7 version";
/// The same, where no parentheses are needed.
const VOLATILE_WORDS: &str = "current_date current_role current_time current_timestamp current_user currval for \
    localtime localtimestamp nextval sysdate utc_date utc_time utc_timestamp";

/// The SQL of a generated column or a default, with the columns that it reads.
#[derive(Default)]
pub struct Expression {
    sql: String,
    /// The columns that it may read.
    pub inputs: Vec<usize>,
    /// Those of them of which it needs more than whether they are NULL.
    read_by_value: Vec<usize>,
    pub is_repeatable: bool,
    /// Nothing in it can use a number as text.
    is_arithmetic: bool,
    has_operator: bool,
}

impl Expression {
    pub fn new(sql: &str, table: &Table) -> Self {
        let mut this = Self { sql: sql.to_owned(), is_repeatable: true, is_arithmetic: true, ..Self::default() };
        let tokens = lexer::tokenize(sql.as_bytes(), Rules::PLAIN);
        for (token, next) in tokens.iter().zip(&tokens[1..]) {
            let (is_call, is_among) = (next.kind == Kind::Symbol(b'('), |words: &str| token.is_among(sql, words));
            match token.name(sql).and_then(|name| table.column_index(&name)).filter(|_| !is_call) {
                Some(column) => {
                    this.inputs.extend((!this.inputs.contains(&column)).then_some(column));
                    let is_null_test = is_null_test(&sql[..token.start as usize], &sql[token.end as usize..]);
                    this.read_by_value.extend((!is_null_test).then_some(column));
                }
                None => this.is_arithmetic &= token.kind == Kind::Number || is_among("+ - * / % ( ) . div mod"),
            }
            this.is_repeatable &= !(is_among("@") || is_among(VOLATILE_WORDS) || (is_call && is_among(VOLATILE_CALLS)));
            this.has_operator |= is_among("+ - * / %");
            // MariaDB can garble `_latin1 x'e9'` when it stores an expression.
            let is_before_hex = matches!(next.of(sql.as_bytes()), [b'x' | b'X', b'\'', ..]);
            let introduces_hex = is_before_hex && token.of(sql.as_bytes()).starts_with(b"_");
            this.is_repeatable &= !introduces_hex || is_among("_utf8 _utf8mb3 _utf8mb4 _binary");
            // MariaDB stores TRUE as 1, which JSON tells apart.
            this.is_repeatable &= !(is_among("true false") && sql.to_ascii_lowercase().contains("json_"));
        }
        // What cannot be read to its end may use any column.
        if tokens.last().is_some_and(|last| last.kind != Kind::End) {
            (this.inputs, this.is_repeatable) = (Vec::from_iter(0..table.columns.len()), false);
        }
        this
    }

    /// Whether the source can be asked for what column `target` would hold.
    pub fn can_fill(&self, table: &Table, target: usize) -> bool {
        let column = &table.columns[target];
        self.is_repeatable
            && stored_as(column, "").is_some()
            && !self.inputs.iter().any(|&input| self.is_stored_unlike_a_cast(&table.columns[input], column))
    }

    /// Sets column `target` of each row in `slots`, which holds whole rows one after another.
    pub fn fill(&self, table: &Table, target: usize, slots: &mut [Slot<'_>], oracle: &mut Oracle) -> Result<()> {
        let column = &table.columns[target];
        let value = stored_as(column, &self.sql).filter(|_| self.can_fill(table, target));
        let mut questions = Questions::default();
        let mut ask = |row: &[Slot<'_>]| {
            let named = |&input: &usize| {
                let (column, cell) = (&table.columns[input], row[input].cell()?);
                let stand_in = || (!self.read_by_value.contains(&input)).then(|| cell.map_or("NULL", |_| "1").into());
                Some(format!("{} AS {}", typed_sql(column, cell).ok()?.or_else(stand_in)?, quote_name(&column.name)))
            };
            let inputs = self.inputs.iter().map(named).collect::<Option<Vec<_>>>()?;
            let inputs = if inputs.is_empty() { "1".into() } else { inputs.join(", ") };
            Some(questions.add(format!("SELECT {} FROM (SELECT {inputs}) t", value.as_ref()?)))
        };
        let places: Vec<_> = slots.chunks(table.columns.len()).map(&mut ask).collect();
        let answers = questions.ask(oracle)?;
        for (row, place) in slots.chunks_mut(table.columns.len()).zip(places) {
            row[target] = match place.and_then(|place| answers[place].cell()) {
                // In a string, MariaDB stores a computed fraction with other digits than it prints.
                Some(Some(text))
                    if self.has_operator && column.kind.string_collation().is_some() && is_fraction(text) =>
                {
                    Slot::Unknown
                }
                Some(Some(text)) => Slot::computed(stored_cell(column, text)),
                Some(None) if column.nullable => Slot::Null,
                _ => Slot::Unknown,
            };
        }
        Ok(())
    }

    /// A FLOAT's digits in a string depend on the string's type, and a date in a number gains a time.
    /// No literal is printed with the zeros of a ZEROFILL column.
    fn is_stored_unlike_a_cast(&self, input: &Column, target: &Column) -> bool {
        use ColumnType as T;
        let is_alone = input.is_named(self.sql.trim_matches(['(', ')', '`', ' ']));
        match input.kind {
            _ if may_fill_zeros(input) && !(self.is_arithmetic && target.kind.is_number()) => true,
            T::Float => target.kind.string_collation().is_some(),
            T::Date | T::Time { .. } | T::DateTime { .. } => is_alone && target.kind.is_number(),
            _ => false,
        }
    }
}

/// The columns that `column` or its default is computed from.
pub fn inputs_of(table: &Table, column: &Column) -> Vec<usize> {
    match (&column.generated, &column.default) {
        (Some(generated), _) => Expression::new(&generated.expression, table).inputs,
        (None, ColumnDefault::Expression(sql)) => Expression::new(sql, table).inputs,
        _ => Vec::new(),
    }
}

/// Whether the name between `earlier` and `later` is the whole operand of IS NULL or IS NOT NULL.
fn is_null_test(earlier: &str, later: &str) -> bool {
    let (earlier, later) = (earlier.trim_end().to_ascii_lowercase(), later.trim_start().to_ascii_lowercase());
    (earlier.is_empty() || earlier.ends_with(['(', ',']) || earlier.ends_with(" when"))
        && (later.starts_with("is null") || later.starts_with("is not null"))
}

/// Whether `text` is a number with a decimal point. Any zero bytes are those of a wide character set.
fn is_fraction(text: &[u8]) -> bool {
    text.contains(&b'.') && text.iter().all(|byte| byte.is_ascii_digit() || b"-.\0".contains(byte))
}

/// SQL for the text of what `column` would hold after being assigned `sql`.
fn stored_as(column: &Column, sql: &str) -> Option<String> {
    let whole = |sql: &str| format!("CAST({sql} AS DECIMAL(65, 0))");
    let sql = format!("({sql})");
    Some(match &column.kind {
        // A float half-way between two integers goes to the even one, which ROUND knows and CAST does not.
        // The servers differ on a fraction of a second.
        ColumnType::Integer { .. } => format!(
            "CASE WHEN CONCAT({sql}) LIKE '%:%.%' THEN 'inexact' \
             WHEN ABS(CAST({sql} AS DECIMAL(65, 30)) % 1) = 0.5 AND CHARSET({sql}) = 'binary' THEN {} ELSE {} END",
            whole(&format!("ROUND({sql})")),
            whole(&sql)
        ),
        ColumnType::Float | ColumnType::Double => match column.float_digits {
            None => format!("{sql} * 1e0"),
            Some((digits, decimals)) => format!(
                "IF(ROUND({sql} * 1e0, {decimals}) = {sql} AND ABS({sql}) < 1e{}, {sql} * 1e0, 'inexact')",
                digits.saturating_sub(decimals)
            ),
        },
        ColumnType::Decimal { precision, scale } => format!("CAST({sql} AS DECIMAL({precision}, {scale}))"),
        // MySQL rounds to whole seconds first, which can reach the next day.
        ColumnType::Date => format!("CAST(CAST({sql} AS DATETIME) AS DATE)"),
        ColumnType::Time { digits } => format!("CAST({sql} AS TIME({digits}))"),
        ColumnType::DateTime { digits } => format!("CAST({sql} AS DATETIME({digits}))"),
        ColumnType::Char { collation, .. }
        | ColumnType::VarChar { collation, .. }
        | ColumnType::Text { collation, .. } => {
            format!("CONVERT({sql} USING {})", quote_name(&collation.charset))
        }
        ColumnType::Enum { .. } | ColumnType::Set { .. } => {
            format!("IF(CHARSET({sql}) = 'binary' AND {sql} IS NOT NULL, ',number', CONVERT({sql} USING utf8mb4))")
        }
        ColumnType::Json => format!("CAST({sql} AS JSON)"),
        ColumnType::Uuid => format!("UNHEX(HEX(CAST({sql} AS UUID)))"),
        ColumnType::Inet4 => format!("UNHEX(HEX(CAST({sql} AS INET4)))"),
        ColumnType::Inet6 => format!("UNHEX(HEX(CAST({sql} AS INET6)))"),
        // What two digits or a zero mean depends on whether they are a number or text.
        ColumnType::Year => format!("IF(CONCAT({sql}) NOT REGEXP '^[12][0-9]{{3}}$', 'inexact', CONCAT({sql}))"),
        ColumnType::Geometry { .. }
        | ColumnType::Bit { .. }
        | ColumnType::Timestamp { .. }
        | ColumnType::Vector { .. } => {
            return None;
        }
    })
}

fn stored_cell(column: &Column, text: &[u8]) -> Option<Vec<u8>> {
    match column.kind {
        ColumnType::Char { .. } | ColumnType::VarChar { .. } | ColumnType::Text { .. } => {
            // A float is not cut short, but printed with fewer digits.
            string_cell(column, text).filter(|cell| Some(cell) == cell_of(column, text).as_ref())
        }
        ColumnType::Enum { .. } | ColumnType::Set { .. } => from_labels(column, text),
        // A CAST may keep a day that does not exist, which a column clears.
        ColumnType::Date | ColumnType::DateTime { .. } => {
            let date = Date::parse(text.get(..10)?)?;
            cell_of(column, text).filter(|_| date.is_zero() || date.days_since_epoch().is_some())
        }
        _ => cell_of(column, text).filter(|_| !(column.unsigned_fraction && text.starts_with(b"-"))),
    }
}
