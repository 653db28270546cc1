//! The text of `SHOW CREATE TABLE`, for what the catalog does not keep: the exact spelling of rules, checks and columns.

use crate::base::Result;
use crate::catalog::{TableName, working};
use crate::sql::{Connection, quote_name};

const CONSTRAINT: &str = "\n  CONSTRAINT ";
const COUNTER: &str = " AUTO_INCREMENT=";

pub(super) struct Definition {
    table: TableName,
    text: String,
}

/// A foreign key as the server has it now.
pub(super) struct ShownKey {
    pub name: String,
    /// Its parent is a copy, or an original that has been replaced.
    pub has_working_parent: bool,
    /// Its rules as SQL, such as ` ON DELETE CASCADE`. Each server leaves another rule out as its default.
    pub rules: String,
}

impl Definition {
    pub fn of(connection: &mut Connection, table: &TableName) -> Result<Self> {
        Ok(Self { table: table.clone(), text: connection.row(&format!("SHOW CREATE TABLE {table}"))?.text(1) })
    }

    /// The name that follows each `start`, and the text from there on.
    fn elements(&self, start: &'static str) -> impl Iterator<Item = (String, &str)> {
        self.text.match_indices(start).filter_map(move |(at, _)| take_name(&self.text[at + start.len()..]))
    }

    pub fn keys(&self) -> Vec<ShownKey> {
        let key = |(name, rest): (String, &str)| {
            let rest = after_list(rest.strip_prefix(" FOREIGN KEY ")?)?.strip_prefix(" REFERENCES ")?;
            let (first, rest) = take_name(rest)?;
            let (second, rest) = rest.strip_prefix('.').and_then(take_name).unwrap_or((String::new(), rest));
            let rules = rest_of_element(after_list(rest.trim_start())?).to_owned();
            Some(ShownKey {
                name,
                has_working_parent: working::is_working(&first) || working::is_working(&second),
                rules,
            })
        };
        self.elements(CONSTRAINT).filter_map(key).collect()
    }

    /// Each table-level check's name, and what follows it.
    pub fn checks(&self) -> Vec<(String, &str)> {
        let checks = self.elements(CONSTRAINT).filter(|(_, rest)| rest.starts_with(" CHECK "));
        checks.map(|(name, rest)| (name, rest_of_element(rest))).collect()
    }

    /// Each plain index's name, and what follows it.
    pub fn plain_indexes(&self) -> Vec<(String, String)> {
        self.elements("\n  KEY ").map(|(name, rest)| (name, rest_of_element(rest).to_owned())).collect()
    }

    fn options(&self) -> &str {
        self.text.split_once("\n) ENGINE=").map_or("", |(_, options)| options)
    }

    /// The next value that the table gives out.
    pub fn auto_increment(&self) -> u64 {
        let before_comment = self.options().split('\'').next().unwrap_or_default();
        let digits = before_comment.split_once(COUNTER).and_then(|(_, rest)| rest.split(' ').next());
        digits.and_then(|digits| digits.parse().ok()).unwrap_or(1)
    }

    pub fn is_partitioned(&self) -> bool {
        self.options().lines().skip(1).any(|line| line.contains("PARTITION BY"))
    }

    /// The column's whole definition, with `new_type` in place of its type and sign.
    pub fn retyped(&self, column: &str, new_type: &str) -> Option<String> {
        let (_, rest) = self.text.split_once(&format!("\n  {} ", quote_name(column)))?;
        let rest = rest_of_element(rest);
        let attributes = rest.find(' ').map_or("", |at| &rest[at..]);
        let attributes = attributes.strip_prefix(" unsigned").unwrap_or(attributes);
        Some(format!("{} {new_type}{attributes}", quote_name(column)))
    }

    /// The indexes that MariaDB's optimizer is told not to use.
    pub fn ignored_indexes(&self) -> Vec<String> {
        let indexes = self.elements("\n  UNIQUE KEY ").chain(self.elements("\n  KEY "));
        indexes.filter(|(_, rest)| rest_of_element(rest).ends_with(" IGNORED")).map(|(name, _)| name).collect()
    }

    /// Whether a column or the table has a check. One in a comment does no harm.
    pub fn may_have_checks(&self) -> bool {
        self.text.contains(" CHECK (")
    }

    /// This definition with the checks on the right of `names` under the names on the left.
    pub fn with_former_check_names(mut self, names: &[(String, String)]) -> Self {
        for (former, name) in names {
            let [from, to] = [name, former].map(|name| format!("{CONSTRAINT}{} CHECK ", quote_name(name)));
            self.text = self.text.replace(&from, &to);
        }
        self
    }

    /// All but the table's name, foreign keys and counter: the same for a table and a faithful copy of it.
    pub fn outline(&self) -> String {
        self.outline_as(&self.table)
    }

    /// The outline that the table will have once it is called `name`.
    pub fn outline_as(&self, name: &TableName) -> String {
        let mut text = self.text.replacen(&format!("{COUNTER}{}", self.auto_increment()), "", 1);
        for table in [&self.table, name] {
            text = text.replace(quote_name(&format!("{}_chk_", table.table)).trim_end_matches('`'), "`_chk_");
        }
        let is_constraint = |line: &&str| line.starts_with(&CONSTRAINT[1..]);
        let lines = text.lines().skip(1).map(|line| line.trim_end_matches(','));
        let (mut checks, others): (Vec<&str>, Vec<&str>) = lines.partition(is_constraint);
        checks.retain(|line| !line.contains("` FOREIGN KEY (`"));
        // MySQL lists them by name.
        checks.sort_unstable();
        Vec::from_iter(others.into_iter().chain(checks).map(without_implied_charset)).join("\n")
    }
}

/// The lines of an [outline](Definition::outline), by what they define.
#[derive(PartialEq, Eq)]
pub(super) struct Outline<'a> {
    pub columns: Vec<&'a str>,
    /// Indexes, checks and periods. They are sorted, since one that is dropped and added again changes its place.
    pub parts: Vec<&'a str>,
    /// All but the engine.
    pub options: &'a str,
    pub partitions: String,
}

impl<'a> Outline<'a> {
    pub fn of(outline: &'a str) -> Self {
        let (body, rest) = outline.split_once("\n) ENGINE=").unwrap_or((outline, ""));
        let (mut rest, body) = (rest.lines(), body.lines().map(str::trim_start));
        let options = rest.next().and_then(|line| line.split_once(' ')).map_or("", |(_, options)| options);
        let (checks, partitions): (Vec<&str>, Vec<&str>) = rest.partition(|line| line.starts_with(&CONSTRAINT[1..]));
        let (columns, mut parts): (Vec<&str>, Vec<&str>) = body.partition(|line| line.starts_with('`'));
        parts.extend(checks.into_iter().map(str::trim_start));
        parts.sort_unstable();
        // An outline has lost the commas at the ends of its lines.
        let is_listed = |line: &str| {
            ["PARTITION ", "SUBPARTITION "].iter().any(|it| line.trim_start().starts_with(it))
                && !line.contains("PARTITION BY")
        };
        let partitions = partitions.iter().map(|line| format!("{}\n{line}", if is_listed(line) { "," } else { "" }));
        Self { columns, parts, options, partitions: partitions.collect() }
    }
}

/// MySQL names a column's character set beside its collation in one table, and not in an equal one.
fn without_implied_charset(line: &str) -> String {
    let parts = line.split_once(" CHARACTER SET ").and_then(|(start, rest)| Some((start, rest.split_once(' ')?.1)));
    match parts {
        Some((start, rest)) if rest.starts_with("COLLATE ") => format!("{start} {rest}"),
        _ => line.to_owned(),
    }
}

fn rest_of_element(text: &str) -> &str {
    text.lines().next().unwrap_or_default().trim_end_matches(',')
}

/// Splits off the quoted name that `text` begins with.
pub(super) fn take_name(text: &str) -> Option<(String, &str)> {
    let (mut name, mut rest) = (String::new(), text);
    while let Some((part, after)) = rest.strip_prefix('`').and_then(|rest| rest.split_once('`')) {
        name += part;
        if !after.starts_with('`') {
            return Some((name, after));
        }
        name.push('`');
        rest = after;
    }
    None
}

/// What follows the list of names in parentheses that `text` begins with.
fn after_list(text: &str) -> Option<&str> {
    let mut rest = text.strip_prefix('(')?;
    while let Some((_, after)) = take_name(rest) {
        rest = after.trim_start_matches([',', ' ']);
    }
    rest.strip_prefix(')')
}
