//! A server whose table `app`.`t` is looked at in both ways: by query, and in the binlog.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use fkrelay::internals::base::{ServerVersion, Stop};
use fkrelay::internals::binlog::{Event, RowChanges, RowsEvent};
use fkrelay::internals::catalog::{Dialect, Table, TableName, load_tables};
use fkrelay::internals::value::{RowEncoder, canonical_cell};
use fkrelay::internals::{Connection, Oracle};

use crate::harness::{Brand, Server, Sql, scale};

const SYNTAX_ERROR: u16 = 1064;

/// Whether the server accepted the statement. Many break a constraint or meet a deadlock.
pub fn attempt(sql: &mut Sql, statement: &str) -> bool {
    let Err(error) = sql.0.execute(statement) else { return true };
    assert!(error.server_code().is_some_and(|code| code != SYNTAX_ERROR), "{statement}: {error}");
    false
}

pub fn seeds(in_ci: u64) -> std::ops::Range<u64> {
    let first = scale("FIRST_SEED", 0);
    first..first + scale("SEEDS", in_ci)
}

pub struct Probe {
    pub server: Server,
    /// Under a lenient `sql_mode`.
    pub sql: Sql,
    /// With fkrelay's own session.
    pub reader: Connection,
    pub version: ServerVersion,
    pub dialect: Dialect,
}

impl Probe {
    pub fn start(brand: Brand) -> Self {
        let server = Server::start(brand);
        let mut sql = server.fresh_app();
        sql.run(
            "SET GLOBAL innodb_file_per_table = 0; SET sql_mode = '', time_zone = '+00:00', innodb_strict_mode = 0",
        );
        let mut reader = Connection::open(&server.endpoint()).unwrap();
        reader.execute("USE app").unwrap();
        Self { version: reader.version(), dialect: Dialect::load(&mut reader).unwrap(), server, sql, reader }
    }

    pub fn oracle(&self) -> Oracle {
        Oracle::new(vec![self.server.endpoint()], Stop::default())
    }

    pub fn table(&mut self, name: &str) -> Table {
        load_tables(&mut self.reader, &self.dialect, &[TableName::new("app", name)]).unwrap().remove(0)
    }

    /// The images that a snapshot makes, in the order of `id`.
    pub fn snapshot(&mut self, table: &Table) -> Vec<Vec<u8>> {
        let mut encoder = RowEncoder::new(table, self.version).unwrap();
        let rows = self.reader.rows(&format!("SELECT {} FROM {} ORDER BY id", encoder.select_list(), table.name));
        let encode = |row| {
            let mut image = Vec::new();
            encoder.encode(&row, &mut image).unwrap_or_else(|error| panic!("{error}\n{row:?}"));
            image
        };
        rows.unwrap().into_iter().map(encode).collect()
    }

    /// Runs `statements`, and shows `visit` the events that they logged.
    pub fn log(&mut self, statements: &str, mut visit: impl FnMut(&Event<'_>)) -> fkrelay::internals::base::Result<()> {
        let start = self.reader.binlog_status().unwrap().position;
        self.sql.0.execute(statements)?;
        let mut file = File::open(self.server.home().join("data").join(&*start.file)).unwrap();
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(start.offset)).and_then(|_| file.read_to_end(&mut bytes)).unwrap();
        let mut rest = bytes.as_slice();
        while let Ok(length) = Event::framed_length(rest) {
            visit(&Event::parse(rest.split_off(..length).unwrap()).unwrap());
        }
        Ok(())
    }

    /// The before and after images that `statements` logged, all of which must be of `table`.
    pub fn logged(&mut self, table: &Table, statements: &str) -> Vec<[Option<Vec<u8>>; 2]> {
        let (layout, mut changes) = (table.layout(self.version.flavor).unwrap(), Vec::new());
        let visit = |event: &Event<'_>| {
            let Ok(rows) = RowsEvent::parse(event) else { return };
            for change in RowChanges::new(&layout, rows.operation, rows.images).map(Result::unwrap) {
                changes.push([change.before, change.after].map(|image| image.map(<[u8]>::to_vec)));
            }
        };
        self.log(statements, visit).unwrap_or_else(|error| panic!("{statements:.2000}: {error}"));
        changes
    }

    /// Each cell in canonical form and in hexadecimal, behind its column's name.
    pub fn describe(&self, table: &Table, image: &[u8]) -> Vec<String> {
        let cells = table.layout(self.version.flavor).unwrap().split(image).unwrap();
        let describe = |(column, cell): (_, Option<&[u8]>)| {
            let cell = cell.map(|cell| hex::encode(canonical_cell(column, cell).unwrap()));
            format!("{} = {}", column.name, cell.as_deref().unwrap_or("NULL"))
        };
        table.columns.iter().zip(cells).map(describe).collect()
    }
}
