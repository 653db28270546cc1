//! Random tables joined by random foreign keys.

use fastrand::Rng;

use crate::harness::{Brand, Sql};
use crate::values::draw::{self, Type, charset_of, pick, quoted};
use crate::values::probe::attempt;

/// Each group is one value under some collations and several under others.
const WORDS: [&[&str]; 8] = [
    &["a", "A", "á", "a "],
    &["ss", "ß", "SS"],
    &["ch", "Ch"],
    &["b", "B "],
    &["", " "],
    &["e", "É"],
    &["abcd"],
    &["я", "x y"],
];
const VALUES_PER_DOMAIN: usize = 8;

/// The type of a key, with few enough values that rows often match.
#[derive(Clone, Debug)]
pub struct Domain {
    kind: Type,
    values: Vec<Vec<String>>,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub kind: Type,
    /// For a column that keys may use, an index into `Schema::domains`.
    pub domain: Option<usize>,
    pub nullable: bool,
}

#[derive(Clone, Debug)]
pub struct Table {
    pub database: &'static str,
    pub name: String,
    /// Without generated columns. Those with a domain come first, and are never altered.
    pub columns: Vec<Column>,
    pub primary_key: Vec<usize>,
    /// The columns of each index that a foreign key may refer to.
    pub indexes: Vec<Vec<usize>>,
    /// The names of the keys of which this table is the child.
    pub foreign_keys: Vec<String>,
    pub is_parent: bool,
}

#[derive(Clone, Debug)]
pub struct Schema {
    pub brand: Brand,
    pub domains: Vec<Domain>,
    pub tables: Vec<Table>,
    /// The statements that the server has accepted, as the lines of a case file.
    pub history: Vec<String>,
    /// Some key refers to columns that may not be unique.
    pub has_loose_parent: bool,
    names_given: usize,
}

impl Domain {
    fn draw(rng: &mut Rng, brand: Brand) -> Self {
        let (kind, choice) = (Type::draw(rng, brand), rng.u8(..10));
        if choice < 3 {
            let collation = draw::collation(rng, brand);
            let kind =
                Type::String { name: pick(rng, &["CHAR", "VARCHAR"]), length: Some(8), collation, compressed: false };
            return Self { kind, values: WORDS.map(|group| group.iter().map(|word| quoted(word)).collect()).into() };
        }
        if choice < 7 || matches!(kind, Type::String { .. } | Type::Json | Type::Geometry) {
            return Self { kind: Type::INT, values: (1..=VALUES_PER_DOMAIN).map(|n| vec![n.to_string()]).collect() };
        }
        Self { values: (0..VALUES_PER_DOMAIN).map(|_| vec![kind.literal(rng)]).collect(), kind }
    }

    /// Strings of one collation may differ in length and padding, where the servers cope with that.
    fn column_type(&self, rng: &mut Rng, brand: Brand) -> Type {
        let Type::String { collation, .. } = self.kind else { return self.kind.clone() };
        if collation.contains("nopad") || collation.contains("0900") || !draw::cascades_intact(brand, collation) {
            return self.kind.clone();
        }
        let (name, length) = (pick(rng, &["CHAR", "VARCHAR", "VARCHAR"]), Some(pick(rng, &[6, 6, 9, 70])));
        Type::String { name, length, collation, compressed: false }
    }

    pub fn literal(&self, rng: &mut Rng) -> String {
        let group = &self.values[rng.usize(..self.values.len())];
        let literal = pick(rng, group);
        match self.kind {
            Type::String { collation, .. } => {
                format!("CONVERT({literal} USING `{}`) COLLATE `{collation}`", charset_of(collation))
            }
            _ => literal,
        }
    }
}

impl Column {
    pub fn sql(&self) -> String {
        format!("{} {} {}", self.name, self.kind.sql(), if self.nullable { "NULL" } else { "NOT NULL" })
    }
}

impl Table {
    pub fn sql_name(&self) -> String {
        format!("{}.{}", self.database, self.name)
    }

    pub fn names(&self, columns: &[usize]) -> String {
        columns.iter().map(|&at| self.columns[at].name.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn key_columns(&self) -> Vec<usize> {
        (0..self.columns.len()).filter(|&at| self.columns[at].domain.is_some()).collect()
    }
}

impl Schema {
    /// Creates and fills the tables, in the existing, empty database `app` and a new one called
    /// `other`. Some rows have no parent. The session is left with a lenient `sql_mode`.
    pub fn create(rng: &mut Rng, brand: Brand, sql: &mut Sql) -> Self {
        let domains = (0..pick(rng, &[1, 1, 2, 2, 3])).map(|_| Domain::draw(rng, brand)).collect();
        let mut schema =
            Self { brand, domains, tables: Vec::new(), history: Vec::new(), has_loose_parent: false, names_given: 0 };
        assert!(
            schema.attempt(sql, "SET sql_mode = '', innodb_strict_mode = 0")
                && schema.attempt(sql, "CREATE DATABASE other")
        );
        for _ in 0..rng.u8(2..=5) {
            schema.add_table(rng, sql);
        }
        // Keys that are added later close cycles.
        for _ in 0..rng.u8(..4) {
            schema.add_foreign_key(rng, sql);
        }
        schema
    }

    pub fn new_name(&mut self, prefix: &str) -> String {
        self.names_given += 1;
        format!("{prefix}{}", self.names_given)
    }

    /// Whether the server accepted the statement. It must at least understand it.
    pub fn attempt(&mut self, sql: &mut Sql, statement: &str) -> bool {
        let is_accepted = attempt(sql, statement);
        self.history.extend(is_accepted.then(|| statement.to_owned()));
        is_accepted
    }

    fn attempt_unchecked(&mut self, sql: &mut Sql, statement: &str) {
        for statement in ["SET foreign_key_checks = 0", statement, "SET foreign_key_checks = 1"] {
            self.attempt(sql, statement);
        }
    }

    pub fn add_table(&mut self, rng: &mut Rng, sql: &mut Sql) {
        let table = self.draw_table(rng);
        let mut parts: Vec<String> = table.columns.iter().map(Column::sql).collect();
        for index in &table.indexes {
            let kind = if *index == table.primary_key { "PRIMARY KEY" } else { pick(rng, &["KEY", "KEY", "UNIQUE"]) };
            parts.push(format!("{kind} ({})", table.names(index)));
        }
        if let Some(key) = table.columns.iter().find(|column| column.kind == Type::INT && column.domain.is_some())
            && rng.u8(..4) == 0
        {
            parts.push(format!("twice BIGINT AS ({} * 2) VIRTUAL", key.name));
        }
        if rng.u8(..4) == 0 {
            parts.push("touched TIMESTAMP(6) NOT NULL DEFAULT NOW(6) ON UPDATE NOW(6)".into());
        }
        let (name, at) = (table.sql_name(), self.tables.len());
        self.tables.push(table);
        parts.extend(
            (0..if at == 0 { rng.u8(..2) } else { rng.u8(1..=2) }).filter_map(|_| self.draw_foreign_key(rng, at)),
        );
        if !self.attempt(sql, &format!("CREATE TABLE {name} ({})", parts.join(", "))) {
            self.tables.pop();
            return self.add_table(rng, sql);
        }
        let (checked, unchecked) =
            (self.insert(rng, at, "INSERT IGNORE", 30), self.insert(rng, at, "INSERT IGNORE", 8));
        self.attempt(sql, &checked);
        self.attempt_unchecked(sql, &unchecked);
    }

    pub fn add_foreign_key(&mut self, rng: &mut Rng, sql: &mut Sql) {
        let child = rng.usize(..self.tables.len());
        if let Some(key) = self.draw_foreign_key(rng, child) {
            self.attempt_unchecked(sql, &format!("ALTER TABLE {} ADD {key}", self.tables[child].sql_name()));
        }
    }

    fn draw_table(&mut self, rng: &mut Rng) -> Table {
        let (keys, in_primary_key) = (rng.usize(2..=4), pick(rng, &[0, 1, 1, 2, 2]));
        let mut columns = Vec::new();
        for at in 0..keys {
            let domain = rng.usize(..self.domains.len());
            let (kind, nullable) =
                (self.domains[domain].column_type(rng, self.brand), at >= in_primary_key && rng.u8(..6) > 0);
            columns.push(Column { name: format!("k{at}"), kind, domain: Some(domain), nullable });
        }
        columns.extend((0..rng.u8(..3)).map(|_| self.draw_payload(rng)));
        let primary_key: Vec<usize> = (0..in_primary_key).collect();
        let mut other: Vec<usize> = (0..keys).collect();
        rng.shuffle(&mut other);
        other.truncate(rng.usize(1..=2));
        let mut indexes = vec![primary_key.clone(), other];
        indexes.retain(|index| !index.is_empty());
        indexes.dedup();
        let database = pick(rng, &["app", "app", "other"]);
        Table {
            database,
            name: self.new_name("t"),
            columns,
            primary_key,
            indexes,
            foreign_keys: Vec::new(),
            is_parent: false,
        }
    }

    pub fn draw_payload(&mut self, rng: &mut Rng) -> Column {
        Column { name: self.new_name("v"), kind: Type::draw(rng, self.brand), domain: None, nullable: true }
    }

    fn draw_foreign_key(&mut self, rng: &mut Rng, child: usize) -> Option<String> {
        let name = self.new_name("fk");
        // Mostly an older table, as a cascade that comes back to update its own table is refused.
        let candidates = if rng.u8(..3) == 0 { self.tables.len() } else { child.max(1) };
        let chosen = rng.usize(..candidates);
        let (parent, table) = (&self.tables[chosen], &self.tables[child]);
        // InnoDB meets children without a primary key in an order that no log shows, which matters
        // only if they have children of their own.
        let is_keyless_child =
            parent.primary_key.is_empty() && (!parent.foreign_keys.is_empty() || parent.name == table.name);
        if is_keyless_child || (table.primary_key.is_empty() && table.is_parent) {
            return None;
        }
        let mut referenced = pick(rng, &parent.indexes);
        referenced.truncate(pick(rng, &[1, 2, 2]));
        let mut columns = Vec::new();
        for &wanted in &referenced {
            let is_itself = |at: usize| parent.name == table.name && at == wanted;
            let fits = |at: &usize| {
                table.columns[*at].domain == parent.columns[wanted].domain && !columns.contains(at) && !is_itself(*at)
            };
            columns.push(rng.choice(table.key_columns().into_iter().filter(fits).collect::<Vec<_>>())?);
        }
        let set_null = if columns.iter().all(|&at| table.columns[at].nullable) { "SET NULL" } else { "CASCADE" };
        let [on_delete, on_update] =
            [(); 2].map(|()| pick(rng, &[&["CASCADE"; 7][..], &[set_null; 4], &["RESTRICT"]].concat()));
        let key = format!(
            "CONSTRAINT {name} FOREIGN KEY ({}) REFERENCES {} ({}) ON DELETE {on_delete} ON UPDATE {on_update}",
            table.names(&columns),
            parent.sql_name(),
            parent.names(&referenced)
        );
        self.has_loose_parent |= referenced != parent.primary_key;
        self.tables[child].foreign_keys.push(name);
        self.tables[chosen].is_parent = true;
        Some(key)
    }
}
