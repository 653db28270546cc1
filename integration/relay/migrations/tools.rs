//! How each migration tool spells a statement.

use super::schema::Key;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tool {
    Django,
    Rails,
    Prisma,
    Laravel,
    Liquibase,
}

impl Tool {
    pub const ALL: [Self; 5] = [Self::Django, Self::Rails, Self::Prisma, Self::Laravel, Self::Liquibase];

    /// Gives a statement with quoted names this tool's quoting and letter case.
    pub fn spell(self, statement: &str) -> String {
        match self {
            Self::Liquibase => {
                statement.replace("TABLE `", "TABLE app.").replace("REFERENCES `", "REFERENCES app.").replace('`', "")
            }
            Self::Laravel => {
                let outside_strings =
                    |(at, part): (usize, &str)| if at % 2 == 0 { part.to_lowercase() } else { part.into() };
                statement.split('\'').enumerate().map(outside_strings).collect::<Vec<_>>().join("'")
            }
            _ => statement.into(),
        }
    }

    /// What follows a column's type.
    pub fn attributes(self, nullable: bool, default: Option<&str>) -> String {
        let null = if nullable { " NULL" } else { " NOT NULL" };
        let default = default.map_or(String::new(), |value| format!(" DEFAULT {value}"));
        if matches!(self, Self::Prisma | Self::Laravel) {
            format!("{null}{default}")
        } else {
            format!("{default}{null}")
        }
    }

    /// The word after ADD or DROP.
    pub fn column_word(self) -> &'static str {
        if matches!(self, Self::Django | Self::Prisma) { " COLUMN" } else { "" }
    }

    /// The clause that gives `column` a new definition, which begins with its name.
    pub fn modify(self, column: &str, definition: &str) -> String {
        if self == Self::Rails { format!("CHANGE `{column}` {definition}") } else { format!("MODIFY {definition}") }
    }

    pub fn table_options(self) -> &'static str {
        match self {
            Self::Django | Self::Liquibase => "",
            Self::Rails => " ENGINE=InnoDB DEFAULT CHARSET=utf8",
            Self::Prisma => " DEFAULT CHARACTER SET utf8mb4 COLLATE utf8mb4_unicode_ci",
            Self::Laravel => " DEFAULT CHARACTER SET utf8mb4 COLLATE 'utf8mb4_unicode_ci' ENGINE = InnoDB",
        }
    }

    pub fn constraint(self, key: &Key, column: &str, parent: &str, referenced: &str) -> String {
        let rule = |event, action| match action {
            "RESTRICT" if self != Self::Prisma => String::new(),
            _ => format!(" ON {event} {action}"),
        };
        let mut rules = [rule("DELETE", key.on_delete), rule("UPDATE", key.on_update)];
        if self == Self::Liquibase {
            rules.reverse();
        }
        let (name, rules) = (&key.name, rules.concat());
        format!("CONSTRAINT `{name}` FOREIGN KEY (`{column}`) REFERENCES `{parent}` (`{referenced}`){rules}")
    }

    pub fn create_index(self, table: &str, index: &str, columns: &str) -> String {
        match self {
            Self::Laravel => format!("ALTER TABLE `{table}` ADD INDEX `{index}`({columns})"),
            _ => format!("CREATE INDEX `{index}` ON `{table}` ({columns})"),
        }
    }

    pub fn drop_index(self, table: &str, index: &str) -> String {
        match self {
            Self::Laravel => format!("ALTER TABLE `{table}` DROP INDEX `{index}`"),
            _ => format!("DROP INDEX `{index}` ON `{table}`"),
        }
    }

    pub fn rename_table(self, old: &str, new: &str) -> String {
        match self {
            Self::Liquibase => format!("ALTER TABLE `{old}` RENAME `{new}`"),
            Self::Prisma => format!("ALTER TABLE `{old}` RENAME TO `{new}`"),
            _ => format!("RENAME TABLE `{old}` TO `{new}`"),
        }
    }
}
