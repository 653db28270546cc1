//! What `SHOW GRANTS` says that the session's account may do.

use regex::Regex;

use super::connection::Connection;
use super::quote_text;
use crate::base::Result;

pub struct Grants {
    /// The account, as a GRANT statement would name it.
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

    /// Whether `privilege` holds for every table in `database`.
    pub fn covers(&self, privilege: &str, database: &str) -> bool {
        self.reach(privilege).covers(database)
    }

    pub fn reach(&self, privilege: &str) -> Reach {
        let databases = |verb| self.targets(verb, privilege).filter_map(database_of);
        let granted: Vec<String> = databases("GRANT ").collect();
        Reach {
            is_global: self.is_global(privilege),
            patterns: granted.iter().filter_map(|pattern| like_pattern(pattern)).collect(),
            granted,
            revoked: databases("REVOKE ").collect(),
        }
    }
}

/// The databases in which a privilege holds for every table.
#[derive(Clone, Debug)]
pub struct Reach {
    pub is_global: bool,
    /// The databases as the grants name them, which is by a pattern of LIKE.
    pub granted: Vec<String>,
    patterns: Vec<Regex>,
    /// Where MySQL takes a global privilege back.
    pub revoked: Vec<String>,
}

impl Reach {
    pub fn covers(&self, database: &str) -> bool {
        (self.is_global && !self.revoked.iter().any(|revoked| revoked == database))
            || self.patterns.iter().any(|pattern| pattern.is_match(database))
    }
}

/// `None` unless `target` is all tables of a database.
fn database_of(target: &str) -> Option<String> {
    target.strip_prefix('`')?.split_once("`.* ").map(|(name, _)| name.replace("``", "`"))
}

/// What matches the same names as `pattern` does in LIKE.
pub fn like_pattern(pattern: &str) -> Option<Regex> {
    let (mut expression, mut is_escaped) = (String::new(), false);
    for letter in pattern.chars() {
        match (std::mem::take(&mut is_escaped), letter) {
            (false, '\\') => is_escaped = true,
            (false, '%') => expression += ".*",
            (false, '_') => expression += ".",
            _ => expression += &regex::escape(&letter.to_string()),
        }
    }
    Regex::new(&format!("^{expression}$")).ok()
}
