//! Tables and columns whose names are the same once Kafka or Avro has had the characters that it forbids.
//!
//! The first to have such a name keeps it, and sinks tell the later ones apart. Which was first is a part of the
//! definitions, so it is the same for every sink, after every restart, and whatever comes or goes later.

use std::collections::hash_map::{Entry, HashMap};
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::change::{CatalogChange, RowFate, TableChange};
use super::graph::Catalog;
use super::table::{Table, TableName};

/// As Debezium's adjustment mode `avro` has it: an underscore for each UTF-16 unit that Avro forbids, and before a digit.
pub fn plain_name(name: &str) -> String {
    let is_legal = |byte: &u8| byte.is_ascii_alphanumeric();
    let letters = name.encode_utf16().map(|unit| u8::try_from(unit).ok().filter(is_legal).map_or('_', char::from));
    let needs_prefix = name.chars().next().is_none_or(|first| first.is_ascii_digit());
    needs_prefix.then_some('_').into_iter().chain(letters).collect()
}

fn is_plain_in_topic(letter: char) -> bool {
    letter.is_ascii_alphanumeric() || matches!(letter, '-' | '_')
}

/// Kafka also refuses two topics that differ only in dots and underscores.
fn topic_form(name: &TableName) -> String {
    let letters = name.database.chars().chain(['.']).chain(name.table.chars());
    letters.map(|letter| if is_plain_in_topic(letter) { letter } else { '_' }).collect()
}

impl Catalog {
    /// Marks the later namesakes in the definitions that `change` brings. Of those that come together, a table that
    /// `is_published` is first, and then one whose name needs no change.
    pub(crate) fn mark_namesakes(&self, change: &mut CatalogChange, is_published: impl Fn(&TableName) -> bool) {
        let names = |side: fn(&TableChange) -> &Option<Arc<Table>>| {
            HashSet::<_>::from_iter(change.tables.iter().filter_map(|step| Some(&side(step).as_ref()?.name)))
        };
        let (before, after) = (names(|step| &step.before), names(|step| &step.after));
        let mut holders: HashMap<String, TableName> = HashMap::new();
        if after.iter().any(|name| self.table(name).is_none()) {
            let stays = |name: &TableName| after.contains(name) || !before.contains(name);
            let first = self.tables().filter(|table| table.namesake.is_none() && stays(&table.name));
            holders.extend(first.map(|table| (topic_form(&table.name), table.name.clone())));
        }
        let mut tables = Vec::from_iter(change.new_definitions());
        tables.sort_by_cached_key(|table| {
            let TableName { database, table: name } = &table.name;
            (
                !is_published(&table.name),
                !database.chars().chain(name.chars()).all(is_plain_in_topic),
                table.name.clone(),
            )
        });
        for table in tables {
            // Marks go with the name, so a copy that takes a table's place has them too.
            let former = self.table(&table.name);
            table.namesake = match (former, holders.entry(topic_form(&table.name))) {
                (Some(former), _) => former.namesake.clone(),
                (None, Entry::Occupied(holder)) => Some(holder.get().clone()),
                (None, Entry::Vacant(free)) => {
                    free.insert(table.name.clone());
                    None
                }
            };
            mark_columns(table, former.map(|former| &**former));
        }
    }

    /// The change that marks the tables which were stored before there were marks.
    pub(crate) fn missing_marks(&self, is_published: impl Fn(&TableName) -> bool) -> CatalogChange {
        let (mut seen, first) = (HashSet::new(), || self.tables().filter(|table| table.namesake.is_none()));
        let shared =
            BTreeSet::from_iter(first().map(|it| topic_form(&it.name)).filter(|form| !seen.insert(form.clone())));
        let steps = first().filter(|table| shared.contains(&topic_form(&table.name))).map(|table| TableChange {
            before: None,
            after: Some(Arc::clone(table)),
            rows: RowFate::unchanged(table.columns.len()),
        });
        let mut change = CatalogChange { databases: Vec::new(), tables: steps.collect() };
        Self::default().mark_namesakes(&mut change, is_published);
        change.tables.retain_mut(|step| {
            step.before =
                step.after.as_ref().filter(|it| it.namesake.is_some()).and_then(|it| self.table(&it.name)).cloned();
            step.before.is_some()
        });
        change
    }
}

fn mark_columns(table: &mut Table, former: Option<&Table>) {
    let known = former.iter().flat_map(|former| &former.columns).map(|column| (&column.name, column.has_namesake));
    let (known, mut taken) = (HashMap::<_, _>::from_iter(known), HashSet::new());
    let mut columns = Vec::from_iter(table.columns.iter_mut().map(|column| (plain_name(&column.name), column)));
    columns.sort_by_key(|(plain, column)| (!known.contains_key(&column.name), *plain != column.name));
    for (plain, column) in columns {
        column.has_namesake = known.get(&column.name) == Some(&true) || !taken.insert(plain);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::Collation;

    #[test]
    fn stored_tables_are_marked_once_and_a_published_one_keeps_its_name() {
        let mut catalog = Catalog::default();
        for name in ["a_b", "a b", "a.b", "other"] {
            catalog.insert(Arc::new(Table::new(
                TableName::new("app", name),
                "innodb",
                Collation::binary(),
                Vec::new(),
            )));
        }
        let is_published = |name: &TableName| name.table != "a_b";
        catalog.apply(&catalog.missing_marks(is_published));
        let namesakes = catalog.tables().map(|table| table.namesake.as_ref().map(|name| name.table.as_str()));
        assert_eq!(Vec::from_iter(namesakes), [None, Some("a b"), Some("a b"), None]);
        assert_eq!(catalog.missing_marks(is_published), CatalogChange::default());
    }
}
