//! Mends the foreign keys in a `SHOW CREATE TABLE` of MariaDB 11.4.5, which does not double a backtick in their names.

use super::table::TableName;
use crate::base::Result;
use crate::sql::{Connection, quote_name, quote_text};

/// `definition`, with the names in each foreign key quoted as SQL wants them.
pub(super) fn mended(connection: &mut Connection, table: &TableName, definition: &[u8]) -> Result<Vec<u8>> {
    let mut text = definition.to_vec();
    let rows = connection.rows(&format!(
        "SELECT constraint_name, column_name, referenced_column_name, referenced_table_schema, referenced_table_name \
         FROM information_schema.key_column_usage \
         WHERE table_schema = {} AND table_name = {} AND referenced_table_name IS NOT NULL \
         ORDER BY BINARY constraint_name, ordinal_position",
        quote_text(&table.database),
        quote_text(&table.table)
    ))?;
    for key in rows.chunk_by(|one, other| one.bytes(0) == other.bytes(0)) {
        let list = |column: usize, quote: fn(&str) -> String| -> String {
            key.iter().map(|row| quote(&row.text(column))).collect::<Vec<String>>().join(", ")
        };
        let (name, parent) = (key[0].text(0), TableName::new(&key[0].text(3), &key[0].text(4)));
        let head = |quote: fn(&str) -> String| -> String {
            format!("\n  CONSTRAINT {} FOREIGN KEY ({}) REFERENCES ", quote(&name), list(1, quote))
        };
        let tail = format!("` ({})", list(2, as_printed));
        if let Some(start) = find(&text, &head(as_printed), 0)
            && let Some(end) = find(&text, &tail, start + head(as_printed).len())
        {
            let right = format!("{}{parent} ({})", head(quote_name), list(2, quote_name));
            text.splice(start..end + tail.len(), right.into_bytes());
        }
    }
    Ok(text)
}

/// Whether a foreign key's line has a backtick anywhere but around a name.
pub(super) fn may_need_mending(definition: &[u8]) -> bool {
    let mut keys = definition.split(|&byte| byte == b'\n').filter(|line| line.starts_with(b"  CONSTRAINT `"));
    keys.any(|line| {
        let is_inside =
            |around: &[u8]| around[1] == b'`' && !b" (.".contains(&around[0]) && !b" ,).".contains(&around[2]);
        line.windows(3).any(is_inside) || line.iter().filter(|&&byte| byte == b'`').count() % 2 == 1
    })
}

fn as_printed(name: &str) -> String {
    format!("`{name}`")
}

fn find(text: &[u8], wanted: &str, from: usize) -> Option<usize> {
    text.get(from..)?.windows(wanted.len()).position(|part| part == wanted.as_bytes()).map(|at| from + at)
}
