//! The change that takes a finished migration back. Where that has left an old table, it serves as the copy.

use super::alteration::Alteration;
use super::definition::{Definition, Outline, take_name};
use super::outcome::difference;
use super::plan::{Changing, KeyFate, Plan};
use super::session::WriteSession;
use super::widening::Alterations;
use crate::base::{Error, Kind, Result};
use crate::catalog::ColumnOrigin;
use crate::sql::quote_name;

/// Fails unless the tables are as `made` has left them.
pub(super) fn alterations(session: &mut WriteSession, made: &Plan) -> Result<Alterations> {
    let mut all = Alterations::new();
    for table in &made.tables {
        let refusal = |kind: Kind, flaw: String| {
            Err(Error::new(kind, format!("the migration cannot be reverted: {flaw}"))
                .remedy("give --alter the opposite change"))
        };
        let Changing { name, old, outline, new_outline, .. } = table;
        if new_outline.is_empty() {
            return refusal(Kind::Config, "an earlier version of fkrelay has made it".to_owned());
        }
        if Definition::of(&mut session.main, name)?.outline() != *new_outline {
            return refusal(Kind::Drift, format!("{name} has been altered since"));
        }
        if !made.is_in_place
            && (!session.exists(old)? || Definition::of(&mut session.main, old)?.outline_as(name) != *outline)
        {
            return refusal(Kind::Drift, format!("{old} has been altered or dropped"));
        }
        let is_lost =
            |(at, line): &(usize, &&str)| table.heir_of(*at).is_none() && !line.contains(" GENERATED ALWAYS ");
        if let Some((_, line)) =
            Outline::of(outline).columns.iter().enumerate().find(is_lost).filter(|_| made.is_in_place)
        {
            return refusal(
                Kind::Config,
                format!("the server has dropped {} instantly, with its values", name_in(line)),
            );
        }
        let keys = made.keys_of(name).filter_map(|key| match key.fate {
            KeyFate::Kept => None,
            KeyFate::Dropped => Some(key.original().adding()),
            KeyFate::Added | KeyFate::Restated => Some(format!("DROP FOREIGN KEY {}", quote_name(&key.name))),
        });
        let clauses = Vec::from_iter(keys.chain(opposite(table))).join(", ");
        let clauses = if clauses.is_empty() { "FORCE".to_owned() } else { clauses };
        all.insert(name.clone(), Alteration { clauses, sql_mode: None });
    }
    Ok(all)
}

/// Without an old table, the clauses themselves must bring the definition back. `tried` is what they made of an empty table.
pub(super) fn require_former_outline(made: &Changing, tried: &str) -> Result<()> {
    if Outline::of(tried) == Outline::of(&made.outline) {
        return Ok(());
    }
    Err(Error::config(format!(
        "the migration cannot be reverted exactly: the table would have {}",
        difference(tried, &made.outline)
    ))
    .remedy("give --alter the opposite change"))
}

/// The first name in a line of a definition, quoted.
fn name_in(line: &str) -> String {
    line.find('`').and_then(|at| take_name(&line[at..])).map(|(name, _)| quote_name(&name)).unwrap_or_default()
}

/// The clauses that lead from the table's new outline to its former one.
fn opposite(table: &Changing) -> Vec<String> {
    let with_check_names = |outline: &str| {
        outline.replace("`_chk_", quote_name(&format!("{}_chk_", table.name.table)).trim_end_matches('`'))
    };
    let (former, present) = (with_check_names(&table.outline), with_check_names(&table.new_outline));
    let (former, present, mut clauses) = (Outline::of(&former), Outline::of(&present), Vec::new());
    for (line, origin) in present.columns.iter().zip(&table.origins) {
        clauses.extend((!matches!(origin, ColumnOrigin::Old(_))).then(|| format!("DROP COLUMN {}", name_in(line))));
    }
    let heirs = Vec::from_iter((0..former.columns.len()).map(|old| table.heir_of(old)));
    let (is_in_order, mut renames) = (heirs.iter().flatten().is_sorted(), Vec::new());
    for (at, (line, heir)) in former.columns.iter().zip(heirs).enumerate() {
        let place = at.checked_sub(1).map_or("FIRST".to_owned(), |it| format!("AFTER {}", name_in(former.columns[it])));
        match heir.and_then(|heir| present.columns.get(heir)) {
            None => clauses.push(format!("ADD COLUMN {line} {place}")),
            // A column's line leaves out the character set that the table's options give.
            Some(now) if now != line || !is_in_order || former.options != present.options => {
                clauses.push(format!("CHANGE {} {line} {place}", name_in(now)));
                renames.push((name_in(now), name_in(line)));
            }
            Some(_) => {}
        }
    }
    // Indexes and checks follow a column that is renamed.
    let as_before = |line: &&str| {
        let (head, list) = line.split_at(line.find('(').unwrap_or(0));
        head.to_owned() + &renames.iter().fold(list.to_owned(), |list, (now, before)| list.replace(now, before))
    };
    let parts = Vec::from_iter(present.parts.iter().map(as_before));
    clauses.extend(parts.iter().filter(|line| !former.parts.contains(&line.as_str())).map(|line| {
        match line.split(' ').next() {
            Some("PRIMARY") => "DROP PRIMARY KEY".to_owned(),
            Some("CONSTRAINT") => format!("DROP CONSTRAINT {}", name_in(line)),
            Some("PERIOD") => format!("DROP PERIOD FOR {}", name_in(line)),
            _ => format!("DROP INDEX {}", name_in(line)),
        }
    }));
    clauses.extend(
        former.parts.iter().filter(|line| parts.iter().all(|it| it != *line)).map(|line| format!("ADD {line}")),
    );
    let mut ending = String::new();
    if former.options != present.options {
        let defaults = [(" COMMENT=", "COMMENT='' "), (" ROW_FORMAT=", "ROW_FORMAT=DEFAULT ")];
        let is_new = |option: &str| present.options.contains(option) && !former.options.contains(option);
        ending = String::from_iter(defaults.iter().filter(|it| is_new(it.0)).map(|it| it.1)) + former.options;
    }
    if former.partitions != present.partitions {
        ending += if former.partitions.is_empty() { " REMOVE PARTITIONING" } else { &former.partitions };
    }
    // No comma may come before the partitions.
    match clauses.last_mut() {
        Some(last) if former.options == present.options => *last += &ending,
        _ => clauses.extend(Some(ending).filter(|ending| !ending.is_empty())),
    }
    clauses
}
