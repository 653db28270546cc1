//! The graph as a tree for the terminal: parents on the left, and each table's children once.

use std::fmt;

use super::{Graph, GraphKey, Node};
use crate::inspect::names::{label, labels};

/// A deeper table starts a tree of its own, so that lines stay readable.
const MAX_INDENT: usize = 24;

fn bracketed(warnings: Vec<String>) -> String {
    warnings.iter().map(|warning| format!(" [{warning}]")).collect()
}

fn heading(table: &Node) -> String {
    format!("{}{}{}", table.label(), if table.unlogged_changes { " *" } else { "" }, bracketed(table.warnings()))
}

struct TreePrinter<'a> {
    graph: &'a Graph,
    below: Vec<Vec<&'a GraphKey>>,
    is_expanded: Vec<bool>,
}

impl TreePrinter<'_> {
    fn branches(&mut self, f: &mut fmt::Formatter<'_>, table: usize, indent: &str, depth: usize) -> fmt::Result {
        self.is_expanded[table] = true;
        let keys = self.below[table].clone();
        for (place, key) in keys.iter().enumerate() {
            let (branch, trunk) =
                if place + 1 == keys.len() { ("└── ", "    ") } else { ("├── ", "│   ") };
            let elsewhere = match self.below[key.child].is_empty() || key.child == table {
                false if self.is_expanded[key.child] => " (children above)",
                false if depth == MAX_INDENT => " (children below)",
                _ => "",
            };
            let (child, columns) = (heading(&self.graph.tables[key.child]), labels(&key.columns));
            let (name, rules, warnings) = (label(&key.name), key.rules().join(", "), bracketed(key.warnings()));
            writeln!(f, "{indent}{branch}{child}  {name} ({columns}): {rules}{warnings}{elsewhere}")?;
            if elsewhere.is_empty() && !self.is_expanded[key.child] {
                self.branches(f, key.child, &format!("{indent}{trunk}"), depth + 1)?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Graph {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.keys.is_empty() {
            return writeln!(f, "There are no foreign keys or declared relations to show.");
        }
        let mut tree = TreePrinter {
            graph: self,
            below: self.keys_by(|key| key.parent),
            is_expanded: vec![false; self.tables.len()],
        };
        let (groups, above) = (self.groups(|_| true), self.keys_by(|key| key.child));
        let mut order: Vec<usize> = (0..self.tables.len()).collect();
        // Tables without a parent come first, by name; then cycles and deep chains, from the top.
        order.sort_by_key(|&table| {
            (above[table].iter().any(|key| key.parent != table).then_some(groups[table]), &self.tables[table].name)
        });
        for table in order {
            if !tree.is_expanded[table] && !tree.below[table].is_empty() {
                writeln!(f, "{}", heading(&self.tables[table]))?;
                tree.branches(f, table, "", 1)?;
            }
        }
        if self.tables.iter().any(|table| table.unlogged_changes) {
            writeln!(f, "\n* changed by cascades, which a plain binlog reader misses")?;
        }
        Ok(())
    }
}
