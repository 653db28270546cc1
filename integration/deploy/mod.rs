//! The packages, the image and the Helm chart, used as the manual says.

mod chart;
mod cluster;
mod host;
mod installs;

use std::fs;

use crate::harness::project_file;

/// A fenced block of a page.
struct Block {
    language: String,
    text: String,
}

/// The blocks under the headings of `page` that `is_wanted` picks, without their indentation in a list.
fn blocks(page: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<Block> {
    let page = fs::read_to_string(project_file(page)).unwrap();
    let (mut lines, mut heading, mut found) = (page.lines(), "", Vec::new());
    while let Some(line) = lines.next() {
        if line.starts_with('#') {
            heading = line.trim_start_matches(['#', ' ']);
        } else if let Some((indent, language)) = line.split_once("```") {
            let inside = lines.by_ref().take_while(|line| line.trim() != "```");
            let text = inside.map(|line| format!("{}\n", line.strip_prefix(indent).unwrap_or(line))).collect();
            found.extend(is_wanted(heading).then(|| Block { language: language.to_owned(), text }));
        }
    }
    assert!(!found.is_empty(), "the page has no such blocks");
    found
}
