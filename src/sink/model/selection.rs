//! Which tables and columns are published, and how.

use std::collections::BTreeSet;

use regex::{RegexSet, RegexSetBuilder};
use serde::{Deserialize, Serialize};

use super::settings::{KeyMatching, Mode, Settings};
use super::working_copy::{Lineage, lineage};
use crate::catalog::{Column, Table, TableName, Visibility};
use crate::error::{Error, Result};

/// How a column's values are published, from the most revealing to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::sink) enum Treatment {
    Clear,
    Hashed,
    Masked,
    Dropped,
}

#[derive(Clone)]
struct Filter {
    include: RegexSet,
    exclude: RegexSet,
}

impl Filter {
    fn includes(&self, name: &str) -> bool {
        self.include.is_empty() || self.include.is_match(name)
    }

    fn passes(&self, name: &str) -> bool {
        self.includes(name) && !self.exclude.is_match(name)
    }

    /// Whether a working copy may pass, given the names that its original may have.
    fn passes_originals(&self, originals: &[String], is_named: bool) -> bool {
        (originals.is_empty() || is_named || originals.iter().any(|name| self.includes(name)))
            && !originals.iter().any(|name| self.exclude.is_match(name))
    }
}

/// The settings that decide which tables a sink gets whole. Checkpoints hold them, so that a replay after a crash
/// judges each table as the crashed run did.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TableRules {
    has_snapshots: bool,
    include: Vec<String>,
    exclude: Vec<String>,
    /// The patterns to include, and those to exclude.
    databases: [Vec<String>; 2],
    has_column_rules: bool,
}

impl TableRules {
    /// A selection that agrees with the original in which tables it publishes, and with a snapshot.
    pub fn selection(&self) -> Result<Selection> {
        Selection::new(&Settings {
            mode: if self.has_snapshots { Mode::All } else { Mode::ChangesOnly },
            include_tables: self.include.clone(),
            exclude_tables: self.exclude.clone(),
            include_databases: self.databases[0].clone(),
            exclude_databases: self.databases[1].clone(),
            exclude_columns: Vec::from_iter(self.has_column_rules.then(|| ".*".to_owned())),
            ..Settings::default()
        })
    }
}

/// The compiled rules of `[output]` for tables and columns: filters, masks, hashes and keys.
#[derive(Clone)]
pub struct Selection {
    pub(crate) rules: TableRules,
    databases: Filter,
    tables: Filter,
    /// The entries of `include_tables` as plain text, in lower case.
    named_tables: Vec<String>,
    columns: Filter,
    masked: RegexSet,
    hashed: RegexSet,
    keyed_tables: RegexSet,
    /// The key's columns for each pattern of `keyed_tables`.
    key_columns: Vec<Vec<String>>,
    /// In place of those two, with `KeyMatching::All`: a pattern for each column of each rule.
    key_patterns: RegexSet,
    booleans: RegexSet,
}

/// Patterns for `db.table`, as in `output.include_tables`. With none, every table matches.
#[derive(Clone, Default)]
pub(crate) struct TablePatterns(RegexSet);

impl TablePatterns {
    /// `origin` is what an error calls them.
    pub fn new(origin: &str, patterns: &[String]) -> Result<Self> {
        compile_from(origin, patterns).map(Self)
    }

    pub fn is_all(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, name: &TableName) -> bool {
        self.is_all() || self.0.is_match(&dotted(name))
    }
}

fn compile(key: &str, patterns: &[impl AsRef<str>]) -> Result<RegexSet> {
    compile_from(&format!("output.{key}"), patterns)
}

fn compile_from(origin: &str, patterns: &[impl AsRef<str>]) -> Result<RegexSet> {
    let refusal = |error: regex::Error| {
        Error::config(format!("{origin} has a pattern that cannot be read: {error}"))
            .remedy(r"patterns are regular expressions, such as 'app\.orders' or 'app\..*'")
    };
    // Read alone first, so that a stray parenthesis cannot pair with those that anchor it.
    RegexSet::new(patterns).map_err(refusal)?;
    let anchored = patterns.iter().map(|pattern| format!("^(?:{})$", pattern.as_ref()));
    RegexSetBuilder::new(anchored).case_insensitive(true).dot_matches_new_line(true).build().map_err(refusal)
}

fn dotted(name: &TableName) -> String {
    format!("{}.{}", name.database, name.table)
}

impl Selection {
    pub fn new(settings: &Settings) -> Result<Self> {
        let (mut keyed_tables, mut key_columns, mut key_patterns) = (Vec::new(), Vec::new(), Vec::new());
        for rule in &settings.key_columns {
            let (pattern, columns) = rule.rsplit_once(':').filter(|(_, list)| !list.is_empty()).ok_or_else(|| {
                Error::config(format!("output.key_columns has {rule:?}, which names no columns"))
                    .remedy(r"write a table pattern, a colon and the columns: 'app\.visit:day,visitor'")
            })?;
            if settings.key_matching == KeyMatching::All {
                key_patterns.extend(columns.split(',').map(|column| format!("{}.{}", pattern.trim(), column.trim())));
                continue;
            }
            keyed_tables.push(pattern);
            key_columns.push(columns.split(',').map(|column| column.trim().to_owned()).collect());
        }
        let column_rules =
            [&settings.include_columns, &settings.exclude_columns, &settings.mask_columns, &settings.hash_columns];
        Ok(Self {
            rules: TableRules {
                has_snapshots: settings.mode == Mode::All,
                include: settings.include_tables.clone(),
                exclude: settings.exclude_tables.clone(),
                databases: [settings.include_databases.clone(), settings.exclude_databases.clone()],
                has_column_rules: column_rules.iter().any(|rules| !rules.is_empty()),
            },
            databases: Filter {
                include: compile("include_databases", &settings.include_databases)?,
                exclude: compile("exclude_databases", &settings.exclude_databases)?,
            },
            tables: Filter {
                include: compile("include_tables", &settings.include_tables)?,
                exclude: compile("exclude_tables", &settings.exclude_tables)?,
            },
            named_tables: settings.include_tables.iter().map(|it| it.replace('\\', "").to_lowercase()).collect(),
            columns: Filter {
                include: compile("include_columns", &settings.include_columns)?,
                exclude: compile("exclude_columns", &settings.exclude_columns)?,
            },
            masked: compile("mask_columns", &settings.mask_columns)?,
            hashed: compile("hash_columns", &settings.hash_columns)?,
            keyed_tables: compile("key_columns", &keyed_tables)?,
            key_columns,
            key_patterns: compile("key_columns", &key_patterns)?,
            booleans: compile("boolean_columns", &settings.boolean_columns)?,
        })
    }

    pub fn publishes(&self, name: &TableName) -> bool {
        self.passes(name)
            && self.originals(name).is_some_and(|it| self.tables.passes_originals(&it, self.is_named(name)))
    }

    /// Whether all that keeps the table back is that its name is a working copy's.
    pub(in crate::sink) fn withholds_as_copy(&self, name: &TableName) -> bool {
        self.passes(name) && !self.publishes(name)
    }

    fn passes(&self, name: &TableName) -> bool {
        !name.is_system()
            && !name.is_working()
            && self.databases.passes(&name.database)
            && self.tables.passes(&dotted(name))
    }

    /// Whether `include_tables` spells the table's name out.
    fn is_named(&self, name: &TableName) -> bool {
        self.named_tables.contains(&dotted(name).to_lowercase())
    }

    /// The dotted names of the tables whose rules hold for this one too. `None` if any rule might.
    fn originals(&self, name: &TableName) -> Option<Vec<String>> {
        match lineage(&name.table) {
            Lineage::CopyOf(tables) => Some(tables.iter().map(|table| format!("{}.{table}", name.database)).collect()),
            Lineage::Untraceable => {
                let TableRules { include, exclude, has_column_rules, .. } = &self.rules;
                let has_rules = *has_column_rules || !include.is_empty() || !exclude.is_empty();
                (self.is_named(name) || !has_rules).then(Vec::new)
            }
        }
    }

    pub fn wants_snapshot(&self, name: &TableName) -> bool {
        self.rules.has_snapshots && self.publishes(name)
    }

    pub(in crate::sink) fn treatment(&self, table: &TableName, column: &str) -> Treatment {
        let name = format!("{}.{column}", dotted(table));
        let Some(originals) = self.originals(table) else { return Treatment::Dropped };
        let originals: Vec<_> = originals.iter().map(|original| format!("{original}.{column}")).collect();
        let is_in = |rules: &RegexSet| rules.is_match(&name) || originals.iter().any(|name| rules.is_match(name));
        if !self.columns.passes(&name) || !self.columns.passes_originals(&originals, self.is_named(table)) {
            Treatment::Dropped
        } else if is_in(&self.masked) {
            Treatment::Masked
        } else if is_in(&self.hashed) {
            Treatment::Hashed
        } else {
            Treatment::Clear
        }
    }

    /// Whether the table's definition names a column, its own or a parent's, that is not published in clear.
    pub(in crate::sink) fn guards_columns_of(&self, table: &Table) -> bool {
        let own = table.columns.iter().map(|column| (&table.name, &column.name));
        let parents =
            table.foreign_keys.iter().flat_map(|key| key.parent_columns.iter().map(|name| (&key.parent, name)));
        own.chain(parents).any(|(table, column)| self.treatment(table, column) != Treatment::Clear)
    }

    pub(in crate::sink) fn is_boolean(&self, table: &TableName, column: &str) -> bool {
        self.booleans.is_match(&format!("{}.{column}", dotted(table)))
    }

    /// The columns that the rules of `key_columns` choose, if any.
    pub(in crate::sink) fn chosen_key(&self, table: &Table) -> Result<Option<Vec<usize>>> {
        let first_pattern = |column: &Column| {
            self.key_patterns.matches(&format!("{}.{}", dotted(&table.name), column.name)).into_iter().next()
        };
        let columns = table.columns.iter().enumerate().filter(|(_, column)| column.visibility != Visibility::Hidden);
        let matched = BTreeSet::from_iter(columns.filter_map(|(at, column)| Some((first_pattern(column)?, at))));
        if !matched.is_empty() {
            return Ok(Some(matched.into_iter().map(|(_, at)| at).collect()));
        }
        let rule_of = |name: &String| self.keyed_tables.matches(name).into_iter().next();
        let Some(rule) = rule_of(&dotted(&table.name)) else {
            // A working copy takes its original's key, unless it lacks one of the columns.
            let rule = self.originals(&table.name).and_then(|originals| originals.iter().find_map(rule_of));
            return Ok(rule.and_then(|rule| self.key_columns[rule].iter().map(|it| table.column_index(it)).collect()));
        };
        let find = |name: &String| {
            table.column_index(name).ok_or_else(|| {
                Error::config(format!("output.key_columns names the column {name:?}, which {} lacks", table.name))
                    .remedy("correct the rule and start fkrelay again")
            })
        };
        self.key_columns[rule].iter().map(find).collect::<Result<_>>().map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_names_and_exclusion_wins() {
        let settings = Settings {
            include_tables: vec![r"app\.a|app\.b.*".into()],
            exclude_tables: vec![r"app\.bad".into()],
            ..Settings::default()
        };
        let selection = Selection::new(&settings).unwrap();
        let published = ["A", "ab", "b2", "bad"].map(|table| selection.publishes(&TableName::new("app", table)));
        assert_eq!(published, [true, false, true, false]);
    }

    #[test]
    fn a_broken_pattern_names_its_key() {
        let settings = Settings { mask_columns: vec!["a)|(b".into()], ..Settings::default() };
        assert!(Selection::new(&settings).err().unwrap().cause().contains("output.mask_columns"));
    }
}
