//! The TOML file. The parser's own report shows the faulty line, which may hold a password, so
//! errors here give only its number.

use std::path::Path;

use config::{Map, Value};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::layer::{mismatch, nearest, value_from_text};
use super::shape::Shape;
use crate::base::{Error, Result, read_text_up_to};

const MAX_FILE_BYTES: u64 = 4 << 20;

pub fn read(path: &Path, root: &Shape) -> Result<Map<String, Value>> {
    let text = read_text_up_to(path, MAX_FILE_BYTES)?;
    let line_breaks = text.match_indices('\n').map(|(offset, _)| offset).collect();
    let file = File { path, text: &text, line_breaks, root };
    let table = DeTable::parse(&text).map_err(|error| file.syntax_error(&error))?;
    file.section(root, "", table.get_ref())
}

struct File<'a> {
    path: &'a Path,
    text: &'a str,
    line_breaks: Vec<usize>,
    root: &'a Shape,
}

impl File<'_> {
    fn place(&self, offset: usize) -> String {
        format!("{} line {}", self.path.display(), self.line_breaks.partition_point(|&at| at < offset) + 1)
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Error {
        let offset = error.span().map_or(0, |span| span.start);
        let line_start = self.text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |at| at + 1);
        let line = self.text.get(line_start..).and_then(|rest| rest.lines().next()).unwrap_or_default();
        let remedy = if line.contains(['“', '”', '‘', '’']) {
            "the line has typographic quotes: type plain ones"
        } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}', '\u{3000}']) {
            "the line has a no-break, wide or invisible space: type it again"
        } else if line.contains('\\') {
            "put text that holds a backslash in 'single quotes'"
        } else {
            "write each setting once, as key = \"value\""
        };
        Error::config(format!("{}: not valid TOML: {}", self.place(offset), error.message())).remedy(remedy)
    }

    fn section(&self, shape: &Shape, prefix: &str, table: &DeTable<'_>) -> Result<Map<String, Value>> {
        let Shape::Section(fields) = shape else { return Ok(Map::new()) };
        let mut values = Map::new();
        for (name, value) in table {
            let (written, offset): (&str, _) = (name.get_ref(), name.span().start);
            let Some((_, field)) = fields.iter().find(|(known, _)| *known == written) else {
                let suggestion = self.suggest(written, prefix, fields);
                return Err(Error::config(format!("{}: unknown key `{prefix}{written}`", self.place(offset)))
                    .remedy(format!("did you mean `{suggestion}`?")));
            };
            values.insert(written.to_owned(), self.value(field, &format!("{prefix}{written}"), value)?);
        }
        Ok(values)
    }

    /// A neighbour that is a slip away, else the same key in another section, else any neighbour.
    fn suggest(&self, written: &str, prefix: &str, fields: &[(&'static str, Shape)]) -> String {
        let neighbour = nearest(written, fields.iter().map(|(name, _)| *name)).unwrap_or_default();
        let is_slip = strsim::levenshtein(&written.to_lowercase(), neighbour) <= 2;
        let mut keys = self.root.keys().into_iter().map(|(key, _)| key);
        let elsewhere = keys.find(|key| !is_slip && key.rsplit('.').next() == Some(written));
        elsewhere.unwrap_or_else(|| format!("{prefix}{neighbour}"))
    }

    fn value(&self, shape: &Shape, key: &str, value: &Spanned<DeValue<'_>>) -> Result<Value> {
        let place = self.place(value.span().start);
        match (shape, value.get_ref()) {
            (Shape::Section(_), DeValue::Table(table)) => Ok(self.section(shape, &format!("{key}."), table)?.into()),
            (Shape::Map(item), DeValue::Table(table)) => {
                let mut entries = Map::new();
                self.map_entries(item, key, "", table, &mut entries)?;
                Ok(entries.into())
            }
            (Shape::List(item), DeValue::Array(items)) => {
                Ok(items.iter().map(|value| self.value(item, key, value)).collect::<Result<Vec<_>>>()?.into())
            }
            (Shape::List(_), _) | (_, DeValue::Table(_) | DeValue::Array(_)) => Err(mismatch(shape, key, &place)),
            (Shape::Integer, DeValue::Integer(number)) => i64::from_str_radix(number.as_str(), number.radix())
                .map(|number| Value::new(Some(&place), number))
                .map_err(|_| mismatch(shape, key, &place)),
            (_, DeValue::String(text)) => value_from_text(shape, key, text, &place),
            // As written: a password of 1e3 is not 1000.
            _ => value_from_text(shape, key, self.text.get(value.span()).unwrap_or_default(), &place),
        }
    }

    /// TOML reads an unquoted `linger.ms` as a table in a table; in a map it is one key.
    fn map_entries(
        &self,
        item: &Shape,
        key: &str,
        prefix: &str,
        table: &DeTable<'_>,
        entries: &mut Map<String, Value>,
    ) -> Result<()> {
        for (name, value) in table {
            let entry = format!("{prefix}{}", name.get_ref());
            match value.get_ref() {
                DeValue::Table(inner) if !matches!(item, Shape::Section(_) | Shape::Map(_)) => {
                    self.map_entries(item, key, &format!("{entry}."), inner, entries)?;
                }
                _ => {
                    let full_key = format!("{key}.{entry}");
                    if entries.insert(entry, self.value(item, &full_key, value)?).is_some() {
                        return Err(
                            Error::config(format!("`{full_key}` is set twice")).at(self.place(name.span().start))
                        );
                    }
                }
            }
        }
        Ok(())
    }
}
