//! Which tables and columns are published, and how.

use std::collections::BTreeSet;

use regex::RegexSet;
use serde::{Deserialize, Serialize};

use super::inheritance::{Inheritance, RuleOrigin};
use super::patterns::{self, dotted, dotted_column, spells_out};
use super::settings::{KeyMatching, Mode, Settings};
use super::working_copy::{Lineage, lineage};
use crate::base::{Error, Result};
use crate::catalog::{Column, LeftOut, Storage, Table, TableName, Visibility};

/// How a column's values are published, from the most revealing to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Treatment {
    Clear,
    Hashed,
    Masked,
    Dropped,
}

impl Treatment {
    /// The most revealing treatment that the column's stored cells allow.
    pub(super) fn least_for(column: &Column) -> Self {
        match column.left_out {
            None => Self::Clear,
            Some(LeftOut::Masked) => Self::Masked,
            Some(LeftOut::Excluded) => Self::Dropped,
        }
    }
}

#[derive(Clone)]
struct NameFilter {
    include: RegexSet,
    exclude: RegexSet,
}

impl NameFilter {
    /// `subject` is the end of the two keys, such as `tables`.
    fn new(subject: &str, include: &[String], exclude: &[String]) -> Result<Self> {
        let include = compile(&format!("include_{subject}"), include)?;
        Ok(Self { include, exclude: compile(&format!("exclude_{subject}"), exclude)? })
    }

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

/// The settings that decide what a sink needs of each table. Checkpoints hold them for each sink, so that a replay
/// judges tables as the crashed run did, and a run for one sink stores what the others need.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    has_snapshots: bool,
    include_databases: Vec<String>,
    exclude_databases: Vec<String>,
    include_tables: Vec<String>,
    exclude_tables: Vec<String>,
    pub(super) include_columns: Vec<String>,
    exclude_columns: Vec<String>,
    mask_columns: Vec<String>,
    hash_columns: Vec<String>,
    clear_columns: Vec<String>,
    key_columns: Vec<String>,
    key_matching: KeyMatching,
    unfiltered_keys: bool,
}

impl Rules {
    fn of(settings: &Settings) -> Self {
        let settings = settings.clone();
        Self {
            has_snapshots: settings.mode == Mode::All,
            include_databases: settings.include_databases,
            exclude_databases: settings.exclude_databases,
            include_tables: settings.include_tables,
            exclude_tables: settings.exclude_tables,
            include_columns: settings.include_columns,
            exclude_columns: settings.exclude_columns,
            mask_columns: settings.mask_columns,
            hash_columns: settings.hash_columns,
            clear_columns: settings.clear_columns,
            key_columns: settings.key_columns,
            key_matching: settings.key_matching,
            unfiltered_keys: settings.unfiltered_keys,
        }
    }

    /// The lists of patterns for columns, by key.
    pub fn column_lists(&self) -> [(&'static str, &Vec<String>); 5] {
        [
            ("exclude_columns", &self.exclude_columns),
            ("mask_columns", &self.mask_columns),
            ("hash_columns", &self.hash_columns),
            ("include_columns", &self.include_columns),
            ("clear_columns", &self.clear_columns),
        ]
    }

    /// The patterns whose rules are inherited.
    pub fn protecting(&self) -> impl Iterator<Item = &String> {
        self.exclude_columns.iter().chain(&self.mask_columns).chain(&self.hash_columns)
    }

    pub fn has_any_for_columns(&self) -> bool {
        self.protecting().next().is_some() || !self.include_columns.is_empty()
    }

    fn has_any_for_tables(&self) -> bool {
        !self.include_tables.is_empty() || !self.exclude_tables.is_empty()
    }

    /// Whether every table and column is published in clear.
    pub fn are_empty(&self) -> bool {
        !self.has_any_for_columns()
            && !self.has_any_for_tables()
            && self.include_databases.is_empty()
            && self.exclude_databases.is_empty()
    }
}

/// The compiled rules of `[output]` for tables and columns: filters, masks, hashes and keys.
#[derive(Clone)]
pub struct Selection {
    pub(crate) rules: Rules,
    pub(crate) inheritance: Inheritance,
    pub(super) future_columns: Vec<String>,
    databases: NameFilter,
    tables: NameFilter,
    /// The entries of `include_tables` as plain text, in lower case.
    named_tables: Vec<String>,
    columns: NameFilter,
    masked: RegexSet,
    hashed: RegexSet,
    /// The columns that go by their own rules alone.
    inherit_nothing: RegexSet,
    keyed_tables: RegexSet,
    /// The key's columns for each pattern of `keyed_tables`.
    key_columns: Vec<Vec<String>>,
    /// In place of those two, with `KeyMatching::All`: a pattern for each column of each rule.
    key_patterns: RegexSet,
    booleans: RegexSet,
}

fn compile(key: &str, patterns: &[String]) -> Result<RegexSet> {
    patterns::compile(&format!("output.{key}"), patterns)
}

impl Selection {
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self {
            future_columns: settings.future_columns.clone(),
            booleans: compile("boolean_columns", &settings.boolean_columns)?,
            ..Self::of_rules(&Rules::of(settings), &Inheritance::default())?
        })
    }

    pub(crate) fn of_rules(rules: &Rules, inheritance: &Inheritance) -> Result<Self> {
        let (mut keyed_tables, mut key_columns, mut key_patterns) = (Vec::new(), Vec::new(), Vec::new());
        for rule in &rules.key_columns {
            let (pattern, columns) = rule.rsplit_once(':').filter(|(_, list)| !list.is_empty()).ok_or_else(|| {
                Error::config(format!("output.key_columns has {rule:?}, which names no columns"))
                    .remedy(r"write a table pattern, a colon and the columns: 'app\.visit:day,visitor'")
            })?;
            if rules.key_matching == KeyMatching::All {
                key_patterns.extend(columns.split(',').map(|column| format!("{}.{}", pattern.trim(), column.trim())));
                continue;
            }
            keyed_tables.push(pattern.to_owned());
            key_columns.push(columns.split(',').map(|column| column.trim().to_owned()).collect());
        }
        let spelled_out = rules.mask_columns.iter().chain(&rules.hash_columns).filter(|it| spells_out(it));
        Ok(Self {
            rules: rules.clone(),
            inheritance: inheritance.clone(),
            future_columns: Vec::new(),
            databases: NameFilter::new("databases", &rules.include_databases, &rules.exclude_databases)?,
            tables: NameFilter::new("tables", &rules.include_tables, &rules.exclude_tables)?,
            named_tables: rules.include_tables.iter().map(|it| it.replace('\\', "").to_lowercase()).collect(),
            columns: NameFilter::new("columns", &rules.include_columns, &rules.exclude_columns)?,
            masked: compile("mask_columns", &rules.mask_columns)?,
            hashed: compile("hash_columns", &rules.hash_columns)?,
            inherit_nothing: patterns::compile("output.clear_columns", spelled_out.chain(&rules.clear_columns))?,
            keyed_tables: compile("key_columns", &keyed_tables)?,
            key_columns,
            key_patterns: compile("key_columns", &key_patterns)?,
            booleans: RegexSet::empty(),
        })
    }

    /// Whether the log has this version's rows for the sink.
    pub(crate) fn publishes_version(&self, table: &Table) -> bool {
        table.storage == Storage::Rows && self.publishes(&table.name)
    }

    pub fn publishes(&self, name: &TableName) -> bool {
        self.passes(name)
            && self.originals(name).is_some_and(|it| self.tables.passes_originals(&it, self.is_named(name)))
    }

    /// Whether the table is published, or by its name is a tool's copy that may take a published one's place.
    pub(crate) fn may_come_to_publish(&self, name: &TableName) -> bool {
        self.publishes(name)
            || match lineage(&name.table) {
                Lineage::CopyOf(tables) => tables.iter().any(|it| self.publishes(&TableName::new(&name.database, it))),
                Lineage::Untraceable => self.databases.passes(&name.database),
            }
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
                let has_rules = self.rules.has_any_for_columns() || self.rules.has_any_for_tables();
                (self.is_named(name) || !has_rules).then(Vec::new)
            }
        }
    }

    pub(crate) fn wants_snapshot(&self, table: &Table) -> bool {
        self.rules.has_snapshots && self.publishes_version(table)
    }

    pub(crate) fn treatment(&self, table: &TableName, column: &str) -> Treatment {
        self.protection(table, column).0
    }

    /// How the column is published, and the column whose rule that is, unless it is its own.
    pub(crate) fn protection(&self, table: &TableName, column: &str) -> (Treatment, Option<RuleOrigin>) {
        let mut strictest = (self.own_treatment(table, column), None);
        for origin in self.inheritance.origins(table, column) {
            let inherited = self.treatment_by_name(&origin.column);
            if inherited > strictest.0 && !self.inherit_nothing.is_match(&dotted_column(table, column)) {
                strictest = (inherited, Some(origin));
            }
        }
        strictest
    }

    /// An include list says what is published, and not what is secret, so it is not inherited.
    fn treatment_by_name(&self, name: &str) -> Treatment {
        let lists = [
            (&self.columns.exclude, Treatment::Dropped),
            (&self.masked, Treatment::Masked),
            (&self.hashed, Treatment::Hashed),
        ];
        lists.into_iter().find(|(list, _)| list.is_match(name)).map_or(Treatment::Clear, |(_, treatment)| treatment)
    }

    fn own_treatment(&self, table: &TableName, column: &str) -> Treatment {
        let name = dotted_column(table, column);
        let Some(originals) = self.originals(table) else { return Treatment::Dropped };
        let originals: Vec<_> = originals.iter().map(|original| format!("{original}.{column}")).collect();
        if !self.columns.passes(&name) || !self.columns.passes_originals(&originals, self.is_named(table)) {
            return Treatment::Dropped;
        }
        originals.iter().map(|name| self.treatment_by_name(name)).fold(self.treatment_by_name(&name), Treatment::max)
    }

    /// The columns that records' keys have in clear, whatever their rules are.
    pub(crate) fn unfiltered_key(&self, table: &Table) -> Vec<usize> {
        let clustered = || table.clustered_columns();
        let chosen =
            self.rules.unfiltered_keys.then(|| self.chosen_key(table).ok().flatten().unwrap_or_else(clustered));
        chosen.unwrap_or_default()
    }

    /// Whether the table's definition names a column, its own or a parent's, that is not published in clear.
    pub(in crate::sink) fn guards_columns_of(&self, table: &Table) -> bool {
        let own = table.columns.iter().map(|column| (&table.name, &column.name));
        let parents =
            table.foreign_keys.iter().flat_map(|key| key.parent_columns.iter().map(|name| (&key.parent, name)));
        own.chain(parents).any(|(table, column)| self.treatment(table, column) != Treatment::Clear)
    }

    pub(in crate::sink) fn is_boolean(&self, table: &TableName, column: &str) -> bool {
        self.booleans.is_match(&dotted_column(table, column))
    }

    /// The columns that the rules of `key_columns` choose, if any.
    pub(crate) fn chosen_key(&self, table: &Table) -> Result<Option<Vec<usize>>> {
        let first_pattern =
            |column: &Column| self.key_patterns.matches(&dotted_column(&table.name, &column.name)).into_iter().next();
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
