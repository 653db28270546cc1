//! Putting a plan into words, and into JSON.

use serde_json::{Value, json};

use super::plan::{Changing, KeyFate, MovedKey};
use super::proposal::Proposal;
use super::report::Reporter;
use crate::base::Result;
use crate::inspect::{counted, in_units, label, printable, table_label};

impl Proposal {
    /// How the change is made, for programs and as a heading.
    fn method(&self) -> (&'static str, &'static str) {
        match self.plan.tables.iter().any(|table| table.adopted.is_some()) {
            _ if self.is_instant => ("instant", "The server can make this change instantly, with no copy"),
            _ if self.plan.is_in_place => ("keys", "Only keys change, with no copy"),
            true => ("revert", "Old tables to bring up to date, and to put back"),
            false if self.is_widened => {
                ("copy", "Tables to copy, since a key's type changes on both sides as with --widen")
            }
            false => ("copy", "Tables to copy"),
        }
    }

    pub fn show(&self, reporter: &Reporter) -> Result<()> {
        let (plan, (method, heading)) = (&self.plan, self.method());
        let copied = if self.is_instant { &[] } else { plan.copied() };
        let table = |table: &Changing| {
            let (name, rows, size) = (table_label(&table.name), counted(table.rows, "row"), in_units(table.bytes));
            format!("{name}, about {rows} in {size}: {}", printable(&plan.all_clauses(table)))
        };
        let key = |key: &MovedKey| {
            format!("{}: {} -> {}{}", label(&key.name), table_label(&key.child), table_label(&key.parent), key.rules)
        };
        let keys = |fate: KeyFate| plan.keys.iter().filter(|it| it.fate == fate && !self.is_instant).map(key).collect();
        let late = copied.iter().flat_map(|table| {
            table.late_indexes.iter().map(|(name, _)| format!("{} of {}", label(name), table_label(&table.name)))
        });
        let replicas = Some(&self.replicas).filter(|_| !self.is_instant).into_iter();
        let sections: [(&str, &str, Vec<String>); 11] = [
            ("tables", heading, plan.tables.iter().map(table).collect()),
            ("late_indexes", "Indexes to build after the rows, since the server has no replica", late.collect()),
            ("dropped_keys", "Keys to drop", keys(KeyFate::Dropped)),
            ("added_keys", "Keys to add, if no row lacks its parent", keys(KeyFate::Added)),
            ("restated_keys", "Keys to add in place of one between the same columns", keys(KeyFate::Restated)),
            ("moved_keys", "Keys to move", keys(KeyFate::Kept)),
            (
                "moved_triggers",
                "Triggers to move",
                copied.iter().flat_map(|it| &it.triggers).map(|it| label(&it.name)).collect(),
            ),
            ("locks", "Tables to lock for a moment", plan.locks(|_| None).iter().map(table_label).collect()),
            (
                "replicas",
                "Replicas whose lag holds it back",
                replicas.clone().flat_map(|it| &it.throttling).map(ToString::to_string).collect(),
            ),
            (
                "other_replicas",
                "Replicas that it does not wait for",
                replicas.flat_map(|it| it.left_out.clone()).collect(),
            ),
            ("missing_grants", "Missing grants, without which the change was not tried", self.missing_grants.clone()),
        ];
        let listed = sections.iter().filter(|(.., lines)| !lines.is_empty());
        let text =
            Vec::from_iter(listed.map(|(_, title, lines)| format!("{title}:\n  {}", lines.join("\n  ")))).join("\n");
        let mut fields = Value::from_iter(
            [("method", json!(method))].into_iter().chain(sections.map(|(name, _, lines)| (name, json!(lines)))),
        );
        fields["tables"] = Value::from_iter(plan.tables.iter().map(|it| {
            json!({ "table": table_label(&it.name), "clauses": plan.all_clauses(it), "rows": it.rows, "bytes": it.bytes })
        }));
        reporter.say("plan", &text, fields)
    }
}
