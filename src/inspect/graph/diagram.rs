//! The graph for Graphviz and Mermaid. Arrows run as cascades do, from parent to child.
//! Nodes are numbered, so a name only ever appears inside an escaped label.

use super::{Graph, GraphKey, Node};
use crate::catalog::Action;
use crate::inspect::names::label;

const UNLOGGED_FILL: &str = "#ffe3b3";
const WARNING: &str = "#c62828";
const LEGEND: &str = "Shaded tables are changed by cascades, which a plain binlog reader misses";

fn node_lines(table: &Node) -> Vec<String> {
    [vec![table.label()], table.warnings()].concat()
}

fn edge_lines(key: &GraphKey) -> Vec<String> {
    [vec![label(&key.name)], key.rules(), key.warnings()].concat()
}

fn dot_label(lines: &[String]) -> String {
    let escape = |line: &String| line.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
    format!("label=\"{}\"", lines.iter().map(escape).collect::<Vec<_>>().join("\\n"))
}

/// Mermaid reads HTML and Markdown in labels, so punctuation goes by its code.
fn mermaid_label(lines: &[String]) -> String {
    let escape = |c: char| match c {
        _ if c.is_alphanumeric() || " .,_-".contains(c) => c.to_string(),
        _ => format!("#{};", u32::from(c)),
    };
    let lines: Vec<String> = lines.iter().map(|line| line.chars().map(escape).collect()).collect();
    format!("\"{}\"", lines.join("<br>"))
}

impl Graph {
    pub fn to_dot(&self) -> String {
        let mut lines = vec![
            format!("graph [rankdir=LR, fontname=\"sans-serif\", fontsize=10, label=\"{LEGEND}\"]"),
            "node [shape=box, style=\"rounded,filled\", fillcolor=white, fontname=\"sans-serif\", fontsize=12]".into(),
            "edge [fontname=\"sans-serif\", fontsize=9]".into(),
        ];
        let alarm = |warnings: Vec<String>| {
            if warnings.is_empty() { String::new() } else { format!(", color=\"{WARNING}\", fontcolor=\"{WARNING}\"") }
        };
        for (place, table) in self.tables.iter().enumerate() {
            let fill = if table.unlogged_changes { format!(", fillcolor=\"{UNLOGGED_FILL}\"") } else { String::new() };
            lines.push(format!("t{place} [{}{fill}{}]", dot_label(&node_lines(table)), alarm(table.warnings())));
        }
        for key in &self.keys {
            let style = match key.on_delete {
                None => "style=dashed",
                Some(Action::Cascade) => "penwidth=2",
                _ if key.cascades() => "penwidth=1",
                _ => "arrowhead=tee",
            };
            let (text, alarm) = (dot_label(&edge_lines(key)), alarm(key.warnings()));
            lines.push(format!("t{} -> t{} [{text}, {style}{alarm}]", key.parent, key.child));
        }
        format!("digraph foreign_keys {{\n  {}\n}}\n", lines.join("\n  "))
    }

    pub fn to_mermaid(&self) -> String {
        let mut lines = vec![format!("%% {LEGEND}"), format!("classDef unlogged fill:{UNLOGGED_FILL},color:#000")];
        for (place, table) in self.tables.iter().enumerate() {
            let class = if table.unlogged_changes { ":::unlogged" } else { "" };
            lines.push(format!("t{place}[{}]{class}", mermaid_label(&node_lines(table))));
            if !table.warnings().is_empty() {
                lines.push(format!("style t{place} stroke:{WARNING}"));
            }
        }
        for (place, key) in self.keys.iter().enumerate() {
            let arrow = match key.on_delete {
                None => "-.->",
                Some(Action::Cascade) => "==>",
                _ if key.cascades() => "-->",
                _ => "--x",
            };
            lines.push(format!("t{} {arrow}|{}| t{}", key.parent, mermaid_label(&edge_lines(key)), key.child));
            if !key.warnings().is_empty() {
                lines.push(format!("linkStyle {place} stroke:{WARNING}"));
            }
        }
        format!("flowchart LR\n  {}\n", lines.join("\n  "))
    }
}
