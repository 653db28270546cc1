//! Maxwell's format.

mod ddl;

use std::io::Write;
use std::rc::Rc;

use super::cells::{CellWriter, of_row};
use super::encoder::{Compiled, Encoder, Group, Row};
use crate::base::Result;
use crate::binlog::Cell;
use crate::catalog::TableName;
use crate::log::Entry;
use crate::sink::model::json::{JsonBuffer, fragment, reuse};
use crate::sink::model::output::{Destination, Outlet, Record};
use crate::sink::model::plan::{Field, OutputPlan, label};
use crate::sink::model::selection::Treatment;
use crate::sink::model::settings::{PartitionBy, Settings};
use crate::sink::model::statement::PublishedStatement;

/// What is worked out once for a table in Maxwell's format.
pub struct JsonFragments {
    /// `{"database":"app","table":"team",`, which opens keys and values.
    opening: Vec<u8>,
    /// The plan's key, labelled `pk.name`.
    key: Vec<Field>,
    /// The slot that chooses the table's partition, unless the row's key decides it.
    slot: u32,
}

/// The entry's latest row. Only the next item shows whether it gets `commit` or an `xoffset`.
struct Held {
    table: Rc<Compiled<JsonFragments>>,
    slot: u32,
}

/// The `Encoder` for Maxwell's format.
pub struct Maxwell {
    settings: Settings,
    cells: CellWriter,
    has_keys: bool,
    held: Option<Held>,
    /// How many of the entry's rows have been sent.
    sent: u64,
    /// The group's fields before and after the place of `commit`.
    time: Vec<u8>,
    origin: Vec<u8>,
    key: Vec<u8>,
    value: Vec<u8>,
    /// The held row's value from the place of `commit` on.
    rest: Vec<u8>,
}

/// Java's `String.hashCode`, without its sign.
fn slot_of(text: &str) -> u32 {
    text.encode_utf16().fold(0_i32, |hash, unit| hash.wrapping_mul(31).wrapping_add(unit.into())).unsigned_abs()
}

fn write_random_uuid(out: &mut Vec<u8>) {
    let (first, second, last) = (fastrand::u32(..), fastrand::u16(..), fastrand::u64(..1 << 48));
    let (version, variant) = (fastrand::u16(0x4000..0x5000), fastrand::u16(0x8000..0xc000));
    let _ = write!(out, "{first:08x}-{second:04x}-{version:04x}-{variant:04x}-{last:012x}");
}

impl Maxwell {
    pub fn new(settings: &Settings, cells: CellWriter, has_keys: bool) -> Self {
        let [time, origin, key, value, rest] = Default::default();
        Self { settings: settings.clone(), cells, has_keys, held: None, sent: 0, time, origin, key, value, rest }
    }

    fn table_slot(&self, TableName { database, table }: &TableName) -> u32 {
        match self.settings.maxwell.partition_by {
            PartitionBy::Database => slot_of(database),
            PartitionBy::Table => slot_of(table),
            PartitionBy::PrimaryKey => slot_of(&format!("{database}{table}")),
        }
    }

    /// Leaves the row's `key` in `self.key`, and returns its slot. One without fields is random.
    fn write_key(&mut self, table: &Compiled<JsonFragments>, key: &[Field], row: &[Cell<'_>]) -> Result<u32> {
        let JsonFragments { opening, slot, .. } = &table.fragments;
        let out = reuse(&mut self.key).raw(opening);
        if key.is_empty() {
            out.raw(r#""_uuid":"#).quoted(write_random_uuid).raw("}");
            return Ok(*slot);
        }
        let mut joined = (self.settings.maxwell.partition_by == PartitionBy::PrimaryKey).then(String::new);
        for (field, cell) in of_row(key, row) {
            let start = out.raw(&field.label).len();
            self.cells.value(&table.plan.published.table, field, cell, out)?;
            if let Some(joined) = joined.as_mut().filter(|_| cell.is_some()) {
                let json = &out[start..];
                joined.push_str(&serde_json::from_slice(json).unwrap_or_else(|_| String::from_utf8_lossy(json)));
            }
            out.push(b',');
        }
        out.pop();
        out.push(b'}');
        // `joined` is the text of the values that are not NULL.
        Ok(joined.map_or(*slot, |joined| slot_of(if joined.is_empty() { "None" } else { &joined })))
    }

    fn send(&self, table: &Compiled<JsonFragments>, slot: u32, out: &mut Outlet) -> Result<()> {
        out.send(Record::new(&table.plan.destination, Some(&self.key), &self.value).in_slot(slot))
    }

    fn send_held(&mut self, is_last: bool, out: &mut Outlet) -> Result<()> {
        let Some(Held { table, slot }) = self.held.take() else { return Ok(()) };
        let value = &mut self.value;
        let value =
            if is_last { value.raw(r#","commit":true"#) } else { value.raw(r#","xoffset":"#).integer(self.sent) };
        value.raw(&self.rest);
        self.sent += 1;
        self.send(&table, slot, out)
    }

    /// `nulls` are the fields of the marker's key. With none, it has a random one.
    fn marker(
        &mut self,
        kind: &str,
        nulls: &[Field],
        entry: &Entry,
        table: &Compiled<JsonFragments>,
        out: &mut Outlet,
    ) -> Result<()> {
        let slot = self.write_key(table, nulls, &[])?;
        reuse(&mut self.value).raw(&table.fragments.opening).raw(r#""type":"#).string(kind);
        self.value.raw(r#","ts":"#).integer(entry.header.timestamp).raw(r#","data":{}}"#);
        self.send(table, slot, out)
    }

    /// Appends the optional `position` and `gtid`.
    fn write_position(settings: &Settings, entry: &Entry, offset: u64, out: &mut Vec<u8>) {
        if settings.maxwell.position {
            out.raw(r#","position":"#).string(&format!("{}:{offset}", entry.note.end.file));
        }
        if let Some(gtid) = entry.id().filter(|_| settings.maxwell.gtid) {
            let _ = write!(out, r#","gtid":"{gtid}""#);
        }
    }
}

impl Encoder for Maxwell {
    type Fragments = JsonFragments;

    fn cells(&mut self) -> &mut CellWriter {
        &mut self.cells
    }

    fn compile(&self, plan: &OutputPlan) -> Result<JsonFragments> {
        let table = &plan.published.table;
        let relabel = |field: &Field| {
            let name = format!("pk.{}", table.columns[field.column].name.to_lowercase());
            Field { label: label(&name), ..field.clone() }
        };
        Ok(JsonFragments {
            opening: fragment(|out| {
                out.raw(r#"{"database":"#).string(&table.name.database);
                out.raw(r#","table":"#).string(&table.name.table).raw(",")
            }),
            key: plan.key.iter().map(relabel).collect(),
            slot: self.table_slot(&table.name),
        })
    }

    fn statement(&mut self, entry: &Entry, statement: &PublishedStatement, out: &mut Outlet) -> Result<()> {
        if self.settings.schema_changes != Some(true) {
            return Ok(());
        }
        for (name, event) in ddl::events(entry, statement) {
            write_random_uuid(reuse(&mut self.key));
            reuse(&mut self.value).raw(event.to_string()).pop();
            Self::write_position(&self.settings, entry, entry.note.start, &mut self.value);
            let mut tables = statement.tables.iter().flat_map(|(before, after)| before.iter().chain(after));
            let namesake = tables.find(|it| it.table.name == name).and_then(|it| it.table.namesake.as_ref());
            let destination = Destination::new(self.settings.topic_of(&name, namesake), Some(&name));
            let is_by_table = self.settings.maxwell.partition_by == PartitionBy::Table;
            let slot = slot_of(if is_by_table { &name.table } else { &name.database });
            out.send(Record::new(&destination, Some(&self.key), self.value.raw("}")).in_slot(slot))?;
        }
        Ok(())
    }

    fn begin_snapshot(&mut self, entry: &Entry, table: &Compiled<JsonFragments>, out: &mut Outlet) -> Result<()> {
        self.marker("bootstrap-start", &table.fragments.key, entry, table, out)
    }

    fn end_snapshot(&mut self, entry: &Entry, table: &Compiled<JsonFragments>, out: &mut Outlet) -> Result<()> {
        self.marker("bootstrap-complete", &[], entry, table, out)
    }

    fn holds_row(&self) -> bool {
        self.held.is_some()
    }

    fn release(&mut self, out: &mut Outlet) -> Result<()> {
        self.send_held(false, out)
    }

    fn begin_group(&mut self, group: &Group<'_, JsonFragments>, _: &mut Outlet) -> Result<()> {
        let (note, origin) = (&group.entry.note, reuse(&mut self.origin));
        reuse(&mut self.time).raw(r#"","ts":"#).integer(group.header.timestamp);
        if note.xid != 0 {
            self.time.raw(r#","xid":"#).integer(note.xid);
        }
        if group.is_logged {
            Self::write_position(&self.settings, group.entry, group.offset, origin);
            if self.settings.maxwell.server_id {
                origin.raw(r#","server_id":"#).integer(group.header.server_id);
            }
            if self.settings.maxwell.thread_id {
                origin.raw(r#","thread_id":"#).integer(note.thread);
            }
        }
        origin.raw(&group.provenance.json).raw(r#","data":{"#);
        Ok(())
    }

    fn row(&mut self, group: &Group<'_, JsonFragments>, row: &Row<'_>, out: &mut Outlet) -> Result<()> {
        self.release(out)?;
        let (table, published) = (group.table, &group.table.plan.published);
        let data = row.after.or(row.before).unwrap_or_default();
        let slot = if self.has_keys { self.write_key(table, &table.fragments.key, data)? } else { 0 };
        let kind = match (row.before, row.after) {
            _ if row.snapshot.is_some() => "bootstrap-insert",
            (None, _) => "insert",
            (_, None) => "delete",
            _ => "update",
        };
        reuse(&mut self.value).raw(&table.fragments.opening).raw(r#""type":""#).raw(kind).raw(&self.time);
        self.cells.fields(
            &published.table,
            of_row(&published.fields, data),
            reuse(&mut self.rest).raw(&self.origin),
        )?;
        if let (Some(before), Some(after)) = (row.before, row.after) {
            // That a masked column changed is not to be seen either.
            let has_changed = |(field, cell): &(&Field, Cell<'_>)| {
                field.treatment != Treatment::Masked && after.get(field.column) != Some(cell)
            };
            let mut old = of_row(&published.fields, before).filter(has_changed).peekable();
            if old.peek().is_some() {
                self.cells.fields(&published.table, old, self.rest.raw(r#"},"old":{"#))?;
            }
        }
        self.rest.raw("}}");
        if group.is_logged {
            self.held = Some(Held { table: table.clone(), slot });
            return Ok(());
        }
        self.value.raw(&self.rest);
        self.send(table, slot, out)
    }

    fn end_entry(&mut self, _: &Entry, out: &mut Outlet) -> Result<()> {
        self.send_held(true, out)?;
        self.sent = 0;
        Ok(())
    }
}
