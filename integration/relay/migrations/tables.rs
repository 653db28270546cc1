//! Migrations of whole tables.

use super::app::{App, Halt, Step};
use super::schema::{Column, Content, Table};
use super::tools::Tool;
use super::types::KeyType;

impl App {
    fn new_identifier(&mut self, stem: &str, kind: KeyType) -> Column {
        self.schema.key_types.push(kind);
        Column::new(self.schema.new_name(stem), Content::Identifier(self.schema.key_types.len() - 1), false)
    }

    /// The key columns of a join table, of a table that shares its parent's id, or of an ordinary one.
    fn draw_key_columns(&mut self, id: usize) -> Vec<Column> {
        match (self.rng.u8(..8), self.draw_reference(false)) {
            (0..=1, Some(first)) => {
                let (is_primary, second) = (self.rng.u8(..3) == 0, self.draw_reference(false).unwrap());
                return [first, second].map(|column| Column { is_primary, ..column }).into();
            }
            (2, Some(shared)) => {
                let content = Content::Identifier(shared.key_type().unwrap());
                return vec![Column { content, is_primary: true, ..shared }];
            }
            _ => {}
        }
        let is_text = self.rng.u8(..4) == 0;
        let kind = if is_text { KeyType::draw_text(&mut self.rng) } else { KeyType::draw_integer(&mut self.rng) };
        let auto_increments = !is_text && self.rng.u8(..3) == 0;
        let mut columns = vec![Column { is_primary: true, auto_increments, ..self.new_identifier("id", kind) }];
        if self.rng.u8(..5) == 0 {
            let kind = KeyType::draw_text(&mut self.rng);
            columns.push(self.new_identifier("code", kind));
        }
        for _ in 0..self.rng.u8(1..=2) {
            let nullable = self.rng.bool();
            columns.extend(self.draw_reference(nullable));
        }
        if self.rng.u8(..5) == 0 {
            let (content, key) = (Content::Reference(columns[0].key_type().unwrap()), Some(self.draw_key(id, true)));
            columns.push(Column { key, ..Column::new(self.schema.new_name("above"), content, true) });
        }
        columns
    }

    pub fn create_table(&mut self) -> Step<bool> {
        let (id, name, tool) = (self.schema.new_number(), self.schema.new_name("model"), self.tool);
        let mut table = Table { id, name: name.clone(), columns: self.draw_key_columns(id), ..Table::default() };
        table.has_counted = table.columns.iter().any(|column| column.auto_increments);
        let mut parts: Vec<String> = table.columns.iter().map(|it| self.schema.definition(tool, it, None)).collect();
        for _ in 0..self.rng.u8(..=3) {
            let (column, definition) = self.draw_column();
            parts.push(definition);
            table.columns.push(column);
        }
        parts.extend(table.has_primary_key().then(|| format!("PRIMARY KEY ({})", table.list(|it| it.is_primary))));
        let codes = table.columns.iter().filter(|column| column.is_identifier() && !column.is_primary);
        parts.extend(codes.map(|column| format!("UNIQUE (`{}`)", column.name)));

        let at = self.schema.tables.len();
        self.schema.tables.push(table.clone());
        let keys = table.columns.iter().filter_map(|it| Some(self.schema.constraint(tool, it, it.key.as_ref()?)));
        let (inline, later): (Vec<_>, Vec<_>) = keys.partition(|_| matches!(tool, Tool::Rails | Tool::Liquibase));
        self.schema.tables[at].is_whole = later.is_empty() && table.has_cascading_key();
        parts.extend(inline);
        self.reshape(&format!("CREATE TABLE `{name}` ({}){}", parts.join(", "), tool.table_options()))?;
        later.iter().try_for_each(|key| self.run(&format!("ALTER TABLE `{name}` ADD {key}")))?;
        let rows = self.schema.insert(&mut self.rng, &table, 24);
        self.run(&rows).map(|()| true)
    }

    pub fn rename_table(&mut self) -> Step<bool> {
        let Some(at) = self.choose_table(|schema, table| !schema.listed.contains(&table.name)) else {
            return Ok(false);
        };
        let (old, new) = (self.schema.tables[at].name.clone(), self.schema.new_name("model"));
        let statement = self.tool.spell(&self.tool.rename_table(&old, &new));
        self.script.reshape(&statement, &[(&old, &new)]).map_err(Halt::Refused)?;
        self.schema.tables[at].name = new;
        Ok(true)
    }

    pub fn drop_table(&mut self) -> Step<bool> {
        let Some(at) = self.choose_table(|schema, _| schema.tables.len() > 3) else { return Ok(false) };
        for place in self.schema.children(&self.schema.tables[at]) {
            self.drop_key(place)?;
        }
        let name = self.schema.tables.remove(at).name;
        let condition = if self.tool == Tool::Laravel { " IF EXISTS" } else { "" };
        let cascade = if self.tool == Tool::Django { " CASCADE" } else { "" };
        self.reshape(&format!("DROP TABLE{condition} `{name}`{cascade}")).map(|()| true)
    }

    /// Empties a table and its descendants, and seeds them again.
    pub fn truncate(&mut self) -> Step<bool> {
        let mut family = vec![self.any_table()];
        let mut done = 0;
        while let Some(&at) = family.get(done) {
            for (child, _) in self.schema.children(&self.schema.tables[at]) {
                family.extend((!family.contains(&child)).then_some(child));
            }
            done += 1;
        }
        for &at in &family {
            self.unchecked(|app| app.reshape(&format!("TRUNCATE TABLE `{}`", app.schema.tables[at].name)))?;
        }
        for at in family {
            let rows = self.schema.insert(&mut self.rng, &self.schema.tables[at], 20);
            self.run(&rows)?;
        }
        Ok(true)
    }

    /// As gh-ost does it: the copy has no keys until it has taken the table's place.
    pub fn copy_and_swap(&mut self) -> Step<bool> {
        let at =
            self.choose_table(|schema, it| !schema.is_lean && it.has_primary_key() && schema.children(it).is_empty());
        let Some(at) = at else { return Ok(false) };
        let table = self.schema.tables[at].clone();
        let (name, ghost, old) = (&table.name, format!("_{}_gho", table.name), format!("_{}_del", table.name));
        let (column, definition) = self.draw_column();
        self.reshape(&format!("create /* gh-ost */ table `app`.`{ghost}` like `app`.`{name}`"))?;
        self.reshape(&format!("alter /* gh-ost */ table `app`.`{ghost}` ADD COLUMN {definition}"))?;
        let (copied, primary) =
            (table.list(|it| !matches!(it.content, Content::Generated(_))), table.list(|it| it.is_primary));
        let copy = format!("into `{ghost}` ({copied}) (select {copied} from `{name}`)");
        self.run(&format!("insert /* gh-ost */ ignore {copy}"))?;
        self.write(4)?;
        self.run(&format!("delete from `{ghost}` where ({primary}) not in (select {primary} from `{name}`)"))?;
        self.run(&format!("insert /* gh-ost */ ignore {copy}"))?;
        let swap = format!("rename /* gh-ost */ table `{name}` to `{old}`, `{ghost}` to `{name}`");
        self.script.reshape(&swap, &[(name, &old), (&ghost, name)]).map_err(Halt::Refused)?;
        // The old table has the keys now, and cascades still reach it.
        self.pause()?;
        self.reshape(&format!("drop /* gh-ost */ table if exists `app`.`{old}`"))?;
        let columns = &mut self.schema.tables[at].columns;
        let keys: Vec<_> = columns.iter_mut().enumerate().filter_map(|(at, it)| Some((at, it.key.take()?))).collect();
        columns.push(column);
        keys.into_iter().try_for_each(|(column, key)| self.add_key((at, column), key)).map(|()| true)
    }
}
