//! Generated columns and defaults, evaluated by the source for rows that it no longer has.

use rustc_hash::FxHashMap;

use super::convert::{from_labels, string_cell};
use super::encode::cell_of;
use super::literal::{ask_each, typed_sql};
use crate::catalog::{Column, ColumnType, Table};
use crate::error::Result;
use crate::sql::{Oracle, quote_name};

/// One row, with `None` for NULL.
pub type Cells = Vec<Option<Vec<u8>>>;

/// Functions whose result depends on when, where or by whom they are called.
const VOLATILE_CALLS: &str = "aes_decrypt aes_encrypt connection_id convert_tz curdate curtime database default \
    des_decrypt des_encrypt encrypt found_rows from_unixtime last_insert_id lastval nextval now rand random_bytes \
    row_count rownum schema session_user setval sys_guid sysdate system_user unix_timestamp user uuid uuid_short \
    uuid_v4 uuid_v7 version";
/// The same, where no parentheses are needed.
const VOLATILE_WORDS: &str = "current_date current_role current_time current_timestamp current_user currval for \
    localtime localtimestamp nextval sysdate utc_date utc_time utc_timestamp";

pub struct Expression {
    sql: String,
    /// The columns that it may read.
    pub inputs: Vec<usize>,
    pub is_repeatable: bool,
}

impl Expression {
    pub fn new(sql: &str, table: &Table) -> Self {
        let mut this = Self { sql: sql.to_owned(), inputs: Vec::new(), is_repeatable: true };
        let is_in_word = |c: char| c.is_alphanumeric() || matches!(c, '_' | '$') || !c.is_ascii();
        let mut rest = sql;
        while let Some(first) = rest.chars().next() {
            let length = match first {
                '`' | '\'' | '"' => quoted_length(rest, first),
                _ => rest.find(|c| !is_in_word(c)).unwrap_or(rest.len()).max(first.len_utf8()),
            };
            let token;
            (token, rest) = rest.split_at(length);
            let is_call = rest.trim_start().starts_with('(');
            let is_among = |words: &str| words.split(' ').any(|word| word.eq_ignore_ascii_case(token));
            let name = token.strip_prefix('`').and_then(|name| name.strip_suffix('`'));
            let name = name.map_or_else(|| token.to_owned(), |name| name.replace("``", "`"));
            match table.column_index(&name).filter(|_| !is_call && (first == '`' || is_in_word(first))) {
                Some(column) if !this.inputs.contains(&column) => this.inputs.push(column),
                _ => {}
            }
            this.is_repeatable &= !(first == '@' || is_among(VOLATILE_WORDS) || (is_call && is_among(VOLATILE_CALLS)));
            // MariaDB stores TRUE as 1, which JSON tells apart.
            this.is_repeatable &= !(is_among("true false") && sql.to_ascii_lowercase().contains("json_"));
        }
        this
    }

    /// Sets column `target` of each row. Returns false, with rows half done, if that cannot be exact.
    pub fn fill(&self, table: &Table, target: usize, rows: &mut [Cells], oracle: &mut Oracle) -> Result<bool> {
        let column = &table.columns[target];
        let Some(value) = stored_as(column, &self.sql).filter(|_| self.is_repeatable) else { return Ok(false) };
        if self.inputs.iter().any(|&input| self.is_stored_unlike_a_cast(&table.columns[input], column)) {
            return Ok(false);
        }
        let (mut selects, mut known, mut places) = (Vec::new(), FxHashMap::default(), Vec::new());
        for row in rows.iter() {
            let mut inputs = Vec::new();
            for &input in &self.inputs {
                let Some(sql) = typed_sql(&table.columns[input], row[input].as_deref())? else { return Ok(false) };
                inputs.push(format!("{sql} AS {}", quote_name(&table.columns[input].name)));
            }
            let inputs = if inputs.is_empty() { "1".into() } else { inputs.join(", ") };
            places.push(*known.entry(inputs).or_insert_with_key(|inputs| {
                selects.push(format!("SELECT {value} FROM (SELECT {inputs}) t"));
                selects.len() - 1
            }));
        }
        let Some(answers) = ask_each(&selects, oracle)? else { return Ok(false) };
        for (row, place) in rows.iter_mut().zip(places) {
            row[target] = answers[place].as_deref().and_then(|text| stored_cell(column, text));
            if row[target].is_none() && (answers[place].is_some() || !column.nullable) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A FLOAT's digits in a string depend on the string's type, and a date in a number gains a time.
    fn is_stored_unlike_a_cast(&self, input: &Column, target: &Column) -> bool {
        use ColumnType as T;
        let is_alone = input.is_named(self.sql.trim_matches(['(', ')', '`', ' ']));
        match input.kind {
            T::Float => target.kind.string_collation().is_some(),
            T::Date | T::Time { .. } | T::DateTime { .. } => {
                is_alone && matches!(target.kind, T::Integer { .. } | T::Decimal { .. } | T::Float | T::Double)
            }
            _ => false,
        }
    }
}

/// The length of the string or name that `text` begins with, quotes included.
fn quoted_length(text: &str, quote: char) -> usize {
    let mut characters = text.char_indices().skip(1).peekable();
    while let Some((at, character)) = characters.next() {
        if character == '\\' && quote != '`' {
            characters.next();
        } else if character == quote && characters.next_if(|&(_, next)| next == quote).is_none() {
            return at + 1;
        }
    }
    text.len()
}

/// SQL for the text of what `column` would hold after being assigned `sql`.
fn stored_as(column: &Column, sql: &str) -> Option<String> {
    let whole = |sql: &str| format!("CAST({sql} AS DECIMAL(65, 0))");
    let sql = format!("({sql})");
    Some(match &column.kind {
        // A float half-way between two integers goes to the even one, which ROUND knows and CAST does not.
        ColumnType::Integer { .. } => format!(
            "IF(ABS(CAST({sql} AS DECIMAL(65, 30)) % 1) = 0.5 AND CHARSET({sql}) = 'binary', {}, {})",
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
        ColumnType::Geometry { .. }
        | ColumnType::Bit { .. }
        | ColumnType::Year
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
        _ => cell_of(column, text),
    }
}
