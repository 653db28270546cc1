//! Recognising the tables that gh-ost, pt-online-schema-change and spirit make while they alter one.
//!
//! They hold the original's rows under another name, so the original's rules must hold for them too.

use std::sync::LazyLock;

use regex::{Regex, RegexBuilder};

use crate::catalog::TableName;

/// The tools cut a name to this many bytes or characters.
const LONGEST_NAME: usize = 64;
/// What pt-online-schema-change puts in front once it has tried ten underscores.
const RANDOM_PREFIX: &str = "(?:[a-z0-9]{6}_)+_{10}";

/// What a table's name says about where its rows come from.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Lineage {
    /// The tables that it may be a copy of. Empty for an ordinary name.
    CopyOf(Vec<String>),
    /// It may hold values of any table and column: its name was cut short, or it is a tool's checkpoint.
    Untraceable,
}

fn compile(pattern: &str) -> Option<Regex> {
    RegexBuilder::new(pattern).case_insensitive(true).dot_matches_new_line(true).build().ok()
}

/// Each captures the original's name.
static COPIES: LazyLock<Vec<Regex>> = LazyLock::new(|| {
    let random = format!("^{RANDOM_PREFIX}(.+)_old$");
    let patterns = [
        // gh-ost: the new table, the changelog, and the old table with and without a time.
        "^_(.+)_(?:gho|ghc|del)$",
        "^_(.+)_rev_del$",
        "^_(.+)_[0-9]{14}_(?:rev_)?del$",
        // pt-online-schema-change and spirit.
        "^_(.+)_(?:new|old)$",
        "^_(.+)_old_[0-9]{8}_[0-9]{6}$",
        &random,
    ];
    patterns.into_iter().filter_map(compile).collect()
});

/// pt-online-schema-change adds an underscore each time that a name is taken.
static RETRIED: LazyLock<Option<Regex>> = LazyLock::new(|| compile("^__.+_(?:new|old)$"));
static PREFIXED: LazyLock<Option<Regex>> = LazyLock::new(|| compile(&format!("^(?:_|{RANDOM_PREFIX})")));
/// These hold the key values that the copying has reached, in columns of their own.
static CHECKPOINT: LazyLock<Option<Regex>> = LazyLock::new(|| compile("^_.+_(?:ghk|chkpnt)$|^_spirit_checkpoint$"));

pub(super) fn lineage(table: &str) -> Lineage {
    let is = |pattern: &Option<Regex>, name: &str| pattern.as_ref().is_some_and(|it| it.is_match(name));
    if !is(&PREFIXED, table) {
        return Lineage::CopyOf(Vec::new());
    }
    if table.len() == LONGEST_NAME || table.chars().count() == LONGEST_NAME || is(&CHECKPOINT, table) {
        return Lineage::Untraceable;
    }
    // A copy can be altered in turn, so each name found is looked at too.
    let (mut originals, mut pending) = (Vec::new(), vec![table]);
    while let Some(name) = pending.pop() {
        for original in COPIES.iter().filter_map(|pattern| Some(pattern.captures(name)?.get(1)?.as_str())) {
            if !originals.iter().any(|known| known == original) {
                originals.push(original.to_owned());
                pending.push(original);
            }
        }
        if is(&RETRIED, name) {
            pending.push(&name[1..]);
        }
    }
    Lineage::CopyOf(originals)
}

/// Whether its name is one that `fkrelay migrate` or another tool gives a table while it alters one.
pub fn is_working_copy(name: &TableName) -> bool {
    name.is_working() || lineage(&name.table) != Lineage::CopyOf(Vec::new())
}
