//! Which columns hold the values of a protected column, and so inherit its rule.
//!
//! It goes by name, and a name stays an heir when its column is gone. So the rule also holds for whatever takes that
//! name later, and for a sink that is far behind. The relay learns of a statement before the log has it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use regex::RegexSet;
use serde::{Deserialize, Serialize};

use super::patterns::{compile, dotted_column};
use super::selection::{Rules, Selection};
use super::settings::Settings;
use super::value_flow::{Flow, ValueFlow, ValueLink};
use crate::base::{COLUMN_RULES_FILE, Result, read_json, write_json};
use crate::catalog::{Catalog, CatalogChange, TableName};

/// Beyond so many heirs, those are forgotten whose columns neither the catalog nor the log has.
const MANY_HEIRS: usize = 10_000;

/// A column that some rule names, and whose values an heir holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleOrigin {
    /// As `database.table.column`, like `via`.
    pub column: String,
    /// The length to which its hashes are cut.
    pub length: Option<u32>,
    /// The column from which the heir has the values directly, by `link`.
    pub via: String,
    pub link: ValueLink,
}

#[derive(Default, Serialize, Deserialize)]
struct Heir {
    origins: Vec<RuleOrigin>,
    /// The log file in which its column was first found to be gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    gone_in: Option<u32>,
}

#[derive(Default, Serialize, Deserialize)]
struct StoredRules {
    /// The patterns that spell a column out, and have matched one.
    matched: BTreeSet<String>,
    /// Every pattern that has ever protected columns. A run without it must not lose track of their values.
    protecting: BTreeSet<String>,
    /// The last sink's `include_columns`, for `fkrelay history`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    included: Vec<String>,
    /// By dotted name, in lower case.
    heirs: BTreeMap<String, Heir>,
}

#[derive(Default)]
struct Known {
    stored: StoredRules,
    /// `stored.protecting`, compiled.
    patterns: RegexSet,
    /// `None` if changes stay in memory.
    file: Option<PathBuf>,
    is_stored: bool,
    /// The log file at whose time the heirs were last weeded.
    weeded_in: u32,
}

/// The heirs of protected columns, shared by the relay and the sink.
#[derive(Clone, Default)]
pub struct Inheritance {
    known: Arc<RwLock<Known>>,
    revision: Arc<AtomicU64>,
}

impl Inheritance {
    /// What the data directory knows, for a command that must not write there.
    pub fn read(data_dir: &Path) -> Result<Self> {
        let (path, this) = (data_dir.join(COLUMN_RULES_FILE), Self::default());
        let Some(stored) = read_json::<StoredRules>(&path)? else { return Ok(this) };
        let patterns = compile(COLUMN_RULES_FILE, &stored.protecting)?;
        *this.known.write() = Known { stored, patterns, is_stored: true, ..Known::default() };
        Ok(this)
    }

    /// The same, with every change written back.
    pub fn open(data_dir: &Path) -> Result<Self> {
        Self::read(data_dir).inspect(|this| this.known.write().file = Some(data_dir.join(COLUMN_RULES_FILE)))
    }

    /// False for a data directory from before rules were inherited.
    pub fn is_stored(&self) -> bool {
        self.known.read().is_stored
    }

    /// Changes whenever a column's origins do.
    #[inline]
    pub fn revision(&self) -> u64 {
        self.revision.load(Ordering::Acquire)
    }

    pub fn origins(&self, table: &TableName, column: &str) -> Vec<RuleOrigin> {
        let heirs = &self.known.read().stored.heirs;
        let heir = (!heirs.is_empty()).then(|| heirs.get(&dotted_column(table, column).to_lowercase()));
        heir.flatten().map(|heir| heir.origins.clone()).unwrap_or_default()
    }

    /// The columns whose values are still held under another name.
    pub fn former_columns(&self) -> BTreeSet<String> {
        let known = self.known.read();
        known.stored.heirs.values().flat_map(|heir| &heir.origins).map(|origin| origin.column.clone()).collect()
    }

    /// Whether any rule has ever been for the column's values.
    pub fn may_protect(&self, table: &TableName, column: &str) -> bool {
        let is_named = self.known.read().patterns.is_match(&dotted_column(table, column));
        is_named || !self.origins(table, column).is_empty()
    }

    pub fn note_included(&self, rules: &Rules) -> Result<()> {
        let mut known = self.known.write();
        let former = std::mem::replace(&mut known.stored.included, rules.include_columns.clone());
        if former == rules.include_columns { Ok(()) } else { self.store(&mut known) }
    }

    /// One that excludes every column that a rule has ever been for, or that the last include list lacks.
    pub fn strictest_selection(&self) -> Result<Selection> {
        let known = self.known.read();
        let (include_columns, exclude_columns) =
            (known.stored.included.clone(), known.stored.protecting.iter().cloned().collect());
        let mut selection = Selection::new(&Settings { include_columns, exclude_columns, ..Settings::default() })?;
        selection.inheritance = self.clone();
        Ok(selection)
    }

    pub fn has_matched(&self, pattern: &str) -> bool {
        self.known.read().stored.matched.contains(pattern)
    }

    pub fn has_all<'a>(&self, mut protecting: impl Iterator<Item = &'a String>) -> bool {
        let known = self.known.read();
        known.is_stored && protecting.all(|pattern| known.stored.protecting.contains(pattern))
    }

    /// Takes a start's patterns, and finds their heirs in `catalog`.
    pub fn add_patterns<'a>(
        &self,
        protecting: impl Iterator<Item = &'a String>,
        matched: Vec<String>,
        catalog: &Catalog,
    ) -> Result<()> {
        let mut known = self.known.write();
        known.stored.protecting.extend(protecting.cloned());
        known.stored.matched.extend(matched);
        known.patterns = compile(COLUMN_RULES_FILE, &known.stored.protecting)?;
        if !known.patterns.is_empty() {
            ValueFlow::new(catalog, &CatalogChange::default()).spread(catalog.tables(), &mut |flow| known.pass(flow));
        }
        self.store(&mut known)
    }

    /// Follows the values through `change`, which is yet to be applied to `catalog`. `copied` is the table after LIKE.
    pub fn learn(&self, catalog: &Catalog, change: &CatalogChange, copied: Option<&TableName>) -> Result<()> {
        let (mut known, mut has_changed) = (self.known.write(), false);
        if known.patterns.is_empty() {
            return Ok(());
        }
        ValueFlow::new(catalog, change).follow(copied, &mut |flow| {
            let is_news = known.pass(flow);
            has_changed |= is_news;
            is_news
        });
        if has_changed { self.store(&mut known) } else { Ok(()) }
    }

    /// Keeps the heirs from piling up where tables come and go under ever new names. `files` are the log's.
    pub fn weed(&self, catalog: &Catalog, files: RangeInclusive<u32>) -> Result<()> {
        let mut known = self.known.write();
        if known.stored.heirs.len() <= MANY_HEIRS
            || std::mem::replace(&mut known.weeded_in, *files.end()) == *files.end()
        {
            return Ok(());
        }
        let columns =
            catalog.tables().flat_map(|table| table.columns.iter().map(|it| dotted_column(&table.name, &it.name)));
        let present = HashSet::<String>::from_iter(columns.map(|name| name.to_lowercase()));
        known.stored.heirs.retain(|name, heir| {
            heir.gone_in = (!present.contains(name)).then(|| heir.gone_in.unwrap_or(*files.end()));
            heir.gone_in.is_none_or(|file| file >= *files.start())
        });
        self.store(&mut known)
    }

    fn store(&self, known: &mut Known) -> Result<()> {
        self.revision.fetch_add(1, Ordering::Release);
        known.is_stored = true;
        known.file.as_ref().map_or(Ok(()), |file| write_json(file, &known.stored))
    }
}

impl Known {
    /// Gives the flow's target the origins of its source. Returns whether that was news.
    fn pass(&mut self, Flow { from, length, to, link }: Flow) -> bool {
        let (heirs, patterns, key) = (&mut self.stored.heirs, &self.patterns, to.to_lowercase());
        let own = patterns.is_match(&from).then(|| (from.clone(), length));
        let inherited = heirs.get(&from.to_lowercase()).into_iter().flat_map(|heir| &heir.origins);
        let offered = Vec::from_iter(own.into_iter().chain(inherited.map(|it| (it.column.clone(), it.length))));
        let mut is_news = false;
        for (column, length) in offered {
            let held = heirs.get_mut(&key).map_or(&mut [][..], |heir| &mut heir.origins);
            if let Some(same) = held.iter_mut().find(|origin| origin.column == column) {
                // A child's hashes must stay as long as its parent's.
                if (link, &from) == (ValueLink::ForeignKey, &same.via) {
                    is_news |= std::mem::replace(&mut same.length, length) != length;
                }
                continue;
            }
            // One origin for each pattern will do, however many names the values have had.
            let names = held.iter().map(|origin| &origin.column).chain([&to]);
            let covered = HashSet::<usize>::from_iter(names.flat_map(|name| patterns.matches(name)));
            if patterns.matches(&column).into_iter().any(|pattern| !covered.contains(&pattern)) {
                heirs.entry(key.clone()).or_default().origins.push(RuleOrigin {
                    column,
                    length,
                    via: from.clone(),
                    link,
                });
                is_news = true;
            }
        }
        is_news
    }
}
