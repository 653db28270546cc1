//! What `SHOW GRANTS` says that the session's account may do.

use regex::Regex;

use super::connection::Connection;
use super::quote_text;
use crate::error::Result;

pub(crate) struct Grants {
    /// As a GRANT statement would name it.
    pub account: String,
    lines: Vec<String>,
}

impl Grants {
    pub fn load(connection: &mut Connection) -> Result<Self> {
        let account = connection.row("SELECT CURRENT_USER()")?.text(0);
        let (user, host) = account.rsplit_once('@').unwrap_or((&account, "%"));
        let lines = connection.rows("SHOW GRANTS")?.iter().map(|row| row.text(0)).collect();
        Ok(Self { account: format!("{}@{}", quote_text(user), quote_text(host)), lines })
    }

    /// What follows ON in each line that begins with `verb` and lists `privilege`.
    fn targets(&self, verb: &str, privilege: &str) -> impl Iterator<Item = &str> {
        let lists = self.lines.iter().filter_map(move |line| line.strip_prefix(verb)?.split_once(" ON "));
        let names_it =
            move |list: &str| list.split(',').any(|name| [privilege, "ALL PRIVILEGES"].contains(&name.trim()));
        lists.filter(move |(list, _)| names_it(list)).map(|(_, target)| target)
    }

    pub fn is_global(&self, privilege: &str) -> bool {
        self.targets("GRANT ", privilege).any(|target| target.starts_with("*.* "))
    }

    /// Whether MySQL takes it back for some database.
    pub fn is_partly_revoked(&self, privilege: &str) -> bool {
        self.targets("REVOKE ", privilege).next().is_some()
    }

    /// Whether it holds for every table in `database`.
    pub fn covers(&self, privilege: &str, database: &str) -> bool {
        let is_listed = |verb| self.targets(verb, privilege).any(|target| is_about(target, database));
        is_listed("GRANT ") || (self.is_global(privilege) && !is_listed("REVOKE "))
    }
}

/// A grant names its databases by a pattern, as LIKE does.
fn is_about(target: &str, database: &str) -> bool {
    let Some((pattern, _)) = target.strip_prefix('`').and_then(|rest| rest.split_once("`.* ")) else { return false };
    let (mut expression, mut is_escaped) = (String::new(), false);
    for letter in pattern.replace("``", "`").chars() {
        match (std::mem::take(&mut is_escaped), letter) {
            (false, '\\') => is_escaped = true,
            (false, '%') => expression += ".*",
            (false, '_') => expression += ".",
            _ => expression += &regex::escape(&letter.to_string()),
        }
    }
    Regex::new(&format!("^{expression}$")).is_ok_and(|pattern| pattern.is_match(database))
}
