//! The thread that reads tables while the stream goes on.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use super::diff::{DiffRequest, Member};
use super::job::Ending;
use super::reading::Reading;
use crate::base::{Error, Result, Setback, Stop, crash};
use crate::catalog::{Catalog, Dialect, LeftOut, Table, TableName};
use crate::log::BatchWriter;
use crate::shadow::{self, Unflushed, Workshop};
use crate::source::{LockProbe, Onlooker, Snapshot, Source, View, estimates, impatient_connection, unreadable};
use crate::sync::chunks::first_with_rows;

const PROBE_EVERY: Duration = Duration::from_millis(200);
/// Spare tables are read in groups of about this size, so that no transaction holds many for long.
const SPARE_GROUP_BYTES: u64 = 64 << 20;

/// Which tables to read.
pub enum Subject {
    /// The tables `names`. `later` are the tables that the sink gets after these, in the same snapshot.
    Tables { names: Vec<TableName>, later: Option<Vec<TableName>> },
    /// Those of `candidates` that fit into `room`. Each has its size when that was last measured, or else zero.
    Spare { candidates: Vec<(u64, TableName)>, room: u64, settings: shadow::Settings },
    /// The rows of these tables, and the definitions of all.
    Verify(BTreeSet<TableName>),
}

/// What a worker tells the stream.
pub enum Message {
    /// These tables are locked, and are passed over.
    Locked(Vec<TableName>),
    View(Box<View>),
    Done(Box<Results>),
    /// There is nothing to hand in.
    Ended(Ending),
}

/// What a worker hands back once it has read its tables and carried out their orders.
pub struct Results {
    /// One for each order.
    pub members: Vec<Member>,
    pub file: BatchWriter,
    pub unflushed: Unflushed,
    /// Whether one of the later tables has rows.
    pub sink_has_more: bool,
}

/// Reads some tables in one transaction on a thread of its own, and carries out the stream's orders for them.
pub struct Worker {
    pub source: Source,
    pub dialect: Arc<Dialect>,
    /// The stream's definitions of those of the tables that have columns left out.
    pub thinned: Vec<Arc<Table>>,
    pub scratch: PathBuf,
    pub messages: Sender<Message>,
    pub signals: Arc<Signals>,
}

/// What the worker and the stream must know of each other without delay.
#[derive(Default)]
pub struct Signals {
    /// The view's position may lie before a transaction that the stream is yet to get.
    pub is_view_near: AtomicBool,
    /// A cascade waits for the reading, and would be a gap without it.
    pub is_awaited: AtomicBool,
}

impl Onlooker for Worker {
    fn view_is_near(&self) {
        self.signals.is_view_near.store(true, Ordering::SeqCst);
    }

    fn view_is_taken(&self, view: View) {
        self.tell(Message::View(Box::new(view)));
    }
}

impl Worker {
    pub fn run(self, scope: Subject, workshop: Workshop, orders: &Receiver<Vec<DiffRequest>>) {
        let last_word = crate::base::catch_panic("a reading of tables", || self.work(scope, workshop, orders));
        self.tell(last_word.unwrap_or_else(|error| Message::Ended(Ending::Failed(error))));
    }

    fn tell(&self, message: Message) {
        // A reading that was given up has no listener.
        let _ = self.messages.send(message);
    }

    fn work(&self, scope: Subject, workshop: Workshop, orders: &Receiver<Vec<DiffRequest>>) -> Result<Message> {
        crash::point("reread-starting");
        let (mut too_large, mut later_tables) = (None, None);
        let reading = match scope {
            Subject::Tables { names, later } => {
                later_tables = later;
                self.read_unlocked(names, false, |_, _| Ok(()))
            }
            Subject::Verify(names) if names.is_empty() => return self.view_definitions(workshop, orders),
            Subject::Verify(names) => self.read_unlocked(Vec::from_iter(names), true, |_, _| Ok(())),
            Subject::Spare { mut candidates, room, settings } => {
                let sizes = estimates(&self.source, |size| size.bytes)?;
                for (bytes, name) in candidates.iter_mut().filter(|(bytes, _)| *bytes == 0) {
                    *bytes = sizes.get(name).map_or(u64::MAX, |&estimate| estimate.max(1));
                }
                let (mut total, limit) = (0, room.min(settings.largest_spare_table()));
                let group = settings.fitting(candidates, room).take_while(|(bytes, _)| {
                    let is_first = total == 0;
                    total += bytes;
                    is_first || total <= SPARE_GROUP_BYTES
                });
                let mut names: Vec<TableName> = group.map(|(_, name)| name).collect();
                // One table that cannot be read must not keep the others from being kept.
                let refused = unreadable(&self.source, &names)?;
                names.retain(|name| refused.iter().all(|(refused, _)| refused != name));
                if names.is_empty() {
                    return Ok(Message::Ended(Ending::NothingToRead));
                }
                self.read_unlocked(names, false, |table, bytes| {
                    too_large = (bytes > limit).then(|| Ending::TooLarge(table.name.clone(), bytes));
                    if too_large.is_some() { Err(Error::stopped()) } else { Ok(()) }
                })
            }
        };
        if let Some(ending) = too_large {
            return Ok(Message::Ended(ending));
        }
        let mut results = self.fill_orders(reading?, workshop, orders.recv().map_err(|_| Error::stopped())?)?;
        if let Some(later) = later_tables {
            // The whole file goes into the log.
            results.file.sync()?;
            let next = impatient_connection(&self.source)?.once(|connection| first_with_rows(connection, &later))?;
            results.sink_has_more = next.is_some();
        }
        Ok(Message::Done(Box::new(results)))
    }

    /// The rest of a verification whose checksums all agree.
    fn view_definitions(&self, workshop: Workshop, orders: &Receiver<Vec<DiffRequest>>) -> Result<Message> {
        self.view_is_taken(View::of_definitions(&self.source, &self.dialect)?);
        orders.recv().map_err(|_| Error::stopped())?;
        let (file, unflushed) = (BatchWriter::create(&self.scratch)?, workshop.finish()?);
        Ok(Message::Done(Box::new(Results { members: Vec::new(), file, unflushed, sink_has_more: false })))
    }

    /// Reads those of `names` that nobody has locked, and gives up as soon as DDL waits for one of them, unless a cascade waits too.
    /// A verification passes over none, and loads the definitions of all tables.
    fn read_unlocked(
        &self,
        mut names: Vec<TableName>,
        is_verification: bool,
        mut watch: impl FnMut(&Table, u64) -> Result<()>,
    ) -> Result<Reading> {
        let probe = LockProbe::new(&self.source);
        let locked: Vec<TableName> = probe.locked(&names)?.into_iter().cloned().collect();
        names.retain(|name| !locked.contains(name));
        if let Some(first) = locked.first().filter(|_| names.is_empty() || is_verification) {
            return Err(Error::passing(Setback::LockWait, format!("{first} is locked")));
        }
        self.tell(Message::Locked(locked));
        let choose = |catalog: &mut Catalog| {
            self.thinned.iter().for_each(|ours| leave_out_as(ours, catalog));
            Ok(names.iter().cloned().collect())
        };
        let scope = (!is_verification).then_some(&names[..]);
        let snapshot = Snapshot::begin(&self.source, &self.dialect, scope, choose, Some(self))?;
        // A table without transactions is locked by the reading itself.
        names.retain(|name| snapshot.opening.catalog.table(name).is_some_and(|table| table.is_transactional()));
        let (is_over, is_in_the_way) = (Stop::default(), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let _ = std::thread::Builder::new().name("reread-probe".into()).spawn_scoped(scope, || {
                while is_over.sleep(PROBE_EVERY).is_ok() {
                    is_in_the_way
                        .fetch_or(probe.locked(&names).is_ok_and(|locked| !locked.is_empty()), Ordering::Relaxed);
                }
                probe.close();
            });
            let reading = crate::base::catch_panic("a reading of tables", || {
                Reading::of(snapshot, &self.scratch, |table, bytes| {
                    match is_in_the_way.load(Ordering::Relaxed) && !self.signals.is_awaited.load(Ordering::Relaxed) {
                        true => {
                            Err(Error::passing(Setback::LockWait, "giving way to a statement that waits for the table"))
                        }
                        false => self.source.stop.check().and_then(|()| watch(table, bytes)),
                    }
                })
            });
            is_over.request();
            reading
        })
    }

    fn fill_orders(&self, reading: Reading, mut workshop: Workshop, orders: Vec<DiffRequest>) -> Result<Results> {
        let (flavor, mut file) = (reading.opening.format.version().flavor, reading.file.read()?);
        let mut out: BatchWriter = reading.file;
        let (mut read, mut members) = (reading.tables.into_iter(), Vec::new());
        // The orders come in the reading's order.
        for order in orders {
            let rows = read
                .find(|rows| rows.table.name == order.table.name)
                .ok_or_else(|| Error::internal("a table was not read"))?;
            let layout = order.table.layout(flavor)?;
            members.push(order.carry_out(&mut workshop, &layout, rows, &mut file, &mut out)?);
        }
        let unflushed = workshop.finish()?;
        crash::point("reread-stored");
        Ok(Results { members, file: out, unflushed, sink_has_more: false })
    }
}

/// Marks the source's definition as the stream's is. A column that the stream does not know yet may be a renamed one.
fn leave_out_as(ours: &Table, theirs: &mut Catalog) {
    let Some(mut table) = theirs.table(&ours.name).map(|table| Table::clone(table)) else { return };
    for column in &mut table.columns {
        column.left_out =
            ours.column_index(&column.name).map_or(Some(LeftOut::Excluded), |at| ours.columns[at].left_out);
    }
    theirs.insert(Arc::new(table));
}
