//! Names and numbers as people type and read them.

use crate::base::{Error, Result};
use crate::catalog::TableName;
use crate::sql::quote_name;

/// Reads `db.table`. Either part may be in backticks, as a database with a dot must be.
pub fn parse_table(text: &str) -> Result<TableName> {
    let outside_quotes = |&(at, _): &(usize, &str)| text[..at].matches('`').count().is_multiple_of(2);
    let (dot, _) = text.match_indices('.').find(outside_quotes).ok_or_else(|| {
        Error::config(format!("{text:?} names no database")).remedy("write the table as DATABASE.TABLE")
    })?;
    Ok(TableName::new(&unquote(&text[..dot]), &unquote(&text[dot + 1..])))
}

pub fn unquote(name: &str) -> String {
    let inner = name.strip_prefix('`').and_then(|rest| rest.strip_suffix('`'));
    inner.map_or_else(|| name.to_owned(), |inner| inner.replace("``", "`"))
}

/// A name for display: in backticks only where needed, and without characters that a terminal would obey.
pub fn label(name: &str) -> String {
    if !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '$') {
        name.to_owned()
    } else {
        printable(&quote_name(name))
    }
}

pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

pub fn table_label(name: &TableName) -> String {
    format!("{}.{}", label(&name.database), label(&name.table))
}

pub fn labels(names: &[String]) -> String {
    names.iter().map(|name| label(name)).collect::<Vec<_>>().join(", ")
}

/// "1 row", "2 rows".
pub fn counted(count: impl ToString, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

/// A number of bytes, rounded for people.
pub fn in_units(bytes: u64) -> String {
    let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
    match units.into_iter().find(|(_, bits)| bytes >> bits > 0) {
        Some((unit, bits)) => format!("{:.1} {unit}", bytes as f64 / (1_u64 << bits) as f64),
        None => format!("{bytes} B"),
    }
}

/// As many of `names` as a line of text has room for. JSON has them all.
pub fn first_few(names: &[String]) -> String {
    let (shown, rest) = names.split_at(names.len().min(5));
    let more = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
    shown.join(", ") + &more
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_reads_back_as_its_table() {
        for (database, table) in [("a", "b"), ("a.b", "c"), ("a", "b.c"), ("a`.", "`"), ("顧客", "x y")] {
            let name = TableName::new(database, table);
            assert_eq!(parse_table(&table_label(&name)).unwrap(), name);
        }
    }
}
