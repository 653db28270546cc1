//! Each kind of reply comes through fkrelay as the source sends it, packet for packet.

use fkrelay::internals::protocol::{EOF, ERR, LOCAL_FILE, OK, encode_query, parse_error, status};
use mysql_common::constants::{CapabilityFlags as Flags, MariadbCapabilities, StatusFlags};

use super::stage::Stage;
use super::wire::Wire;
use crate::harness::Brand;

/// Its reply is a line of text, like no other packet, and so shows where the one before it ends.
const STATISTICS: &[u8] = &[0x09];
const WITH_CURSOR: u8 = 1;

const PROGRAMS: &[&str] = &[
    "CREATE TABLE line (content TEXT)",
    "CREATE USER bare, locked IDENTIFIED BY 'unknown'",
    "SET GLOBAL local_infile = ON, GLOBAL log_bin_trust_function_creators = ON",
    "CREATE PROCEDURE twice() BEGIN SELECT 1; SELECT id FROM team WHERE id < 3; END",
    "CREATE PROCEDURE open_cursor(n INT) BEGIN DECLARE c CURSOR FOR SELECT 1; OPEN c;
         SELECT id FROM team WHERE id <= n; SELECT ''; END",
    "CREATE PROCEDURE give(OUT n INT, INOUT m INT) BEGIN DECLARE c CURSOR FOR SELECT 1; OPEN c;
         SELECT 'first'; SET n = 7, m = m + 1; END",
    "CREATE PROCEDURE fail() BEGIN SELECT 1; SIGNAL SQLSTATE '45000'; END",
    "CREATE PROCEDURE recover() BEGIN DECLARE CONTINUE HANDLER FOR SQLEXCEPTION SELECT 'handled';
         SELECT (SELECT id FROM member WHERE team = team.id AND team > 9) FROM team; SELECT 'after'; END",
    "CREATE FUNCTION with_cursor() RETURNS INT DETERMINISTIC BEGIN DECLARE c CURSOR FOR SELECT 1; OPEN c; RETURN 1; END",
];
const FAILS_MIDWAY: &str = "SELECT (SELECT id FROM member WHERE team = team.id AND team > 9) FROM team";
const STATEMENTS: &[&str] = &[
    "DO 1",
    "SELECT nothing",
    "SELECT id, name, NULL, '' FROM team",
    "SELECT id FROM team WHERE id < 0",
    "SELECT a.id FROM team a, team b ORDER BY 1",
    "SELECT POINT(1, 2), JSON_ARRAY(1), 1 / 0",
    FAILS_MIDWAY,
    "CALL twice()",
    "CALL open_cursor(0)",
    "CALL open_cursor(2)",
    "CALL give(@n, @m)",
    "CALL fail()",
    "CALL recover()",
    "SELECT name FROM team WHERE id = with_cursor()",
    "EXPLAIN SELECT name FROM team WHERE id = with_cursor()",
    "ANALYZE SELECT name FROM team WHERE id = with_cursor()",
    "SHOW TABLES WHERE with_cursor()",
    "CHECK TABLE team",
    "SHOW VARIABLES LIKE 'version%'",
    // MariaDB's. MySQL's syntax errors are replies too.
    "BEGIN NOT ATOMIC DECLARE c CURSOR FOR SELECT 1; OPEN c; SELECT ''; SELECT 1 FROM team WHERE id < 0; END",
    "DELETE FROM team WHERE id = with_cursor() AND name IS NULL RETURNING id",
    "INSERT INTO line VALUES (with_cursor()) RETURNING content",
];

type Packets = Vec<(u8, Vec<u8>)>;

/// Two sessions that are sent the same commands.
struct Pair {
    direct: Wire,
    relayed: Wire,
    /// The id that each session gave the statement prepared last.
    statements: [Vec<u8>; 2],
}

impl Pair {
    /// The client of fkrelay asks for every capability. The source's asks only for those that
    /// fkrelay offers, which leaves out all that would change the form of a reply.
    fn new(stage: &Stage) -> Self {
        let later = Flags::from_bits_retain(!(Flags::CLIENT_DEPRECATE_EOF.bits() - 1));
        let extensions = MariadbCapabilities::MARIADB_CLIENT_STMT_BULK_OPERATIONS
            | MariadbCapabilities::MARIADB_CLIENT_EXTENDED_METADATA;
        let mut pair = Self {
            direct: Wire::log_in_with(stage.source.port, "root", later | Flags::CLIENT_COMPRESS, extensions.bits()),
            relayed: Wire::log_in_with(stage.port, "root", Flags::empty(), u32::MAX),
            statements: Default::default(),
        };
        pair.command(b"\x02app");
        pair
    }

    /// Has `talk` begin an exchange in each session, given its statement id, and reads the rest.
    /// The source shows how many packets that is; fkrelay must send them with no further prompting.
    fn exchange(&mut self, talk: impl Fn(&mut Wire, &[u8]) -> Packets) -> [Packets; 2] {
        let mut theirs = talk(&mut self.direct, &self.statements[0]);
        self.direct.command(STATISTICS);
        theirs
            .extend(std::iter::from_fn(|| self.direct.read_frame().filter(|(_, bytes)| !bytes.starts_with(b"Uptime"))));
        let mut ours = talk(&mut self.relayed, &self.statements[1]);
        while ours.len() < theirs.len() {
            ours.push(self.relayed.read_frame().unwrap_or_else(|| panic!("closed after {ours:?} of {theirs:?}")));
        }
        assert!(self.relayed.command(STATISTICS).read().unwrap().starts_with(b"Uptime"), "more than {theirs:?}");
        [ours, theirs]
    }

    fn compare(&mut self, talk: impl Fn(&mut Wire, &[u8]) -> Packets) -> Packets {
        let [ours, theirs] = self.exchange(talk);
        assert_eq!(ours, theirs);
        ours
    }

    fn command(&mut self, command: &[u8]) -> Packets {
        println!("{:.100}", command.escape_ascii().to_string());
        self.compare(|wire, _| sent(wire, command))
    }

    fn query(&mut self, sql: &str) -> Packets {
        self.command(&encode_query(sql.as_bytes()))
    }

    /// False if the source refuses the statement.
    fn prepare(&mut self, sql: &str) -> bool {
        println!("prepare {sql:.100}");
        let [mut ours, mut theirs] = self.exchange(|wire, _| sent(wire, &[b"\x16", sql.as_bytes()].concat()));
        let is_prepared = theirs[0].1[0] == OK;
        if is_prepared {
            self.statements = [&mut theirs, &mut ours].map(|packets| packets[0].1.drain(1..5).collect());
        }
        assert_eq!(ours, theirs);
        is_prepared
    }

    /// A command that names the prepared statement.
    fn on_statement(&mut self, code: u8, rest: &[u8]) -> Packets {
        println!("command {code:#x} {rest:?}");
        self.compare(|wire, statement| sent(wire, &[&[code], statement, rest].concat()))
    }

    fn execute(&mut self, flags: u8, parameters: &[u8]) -> Packets {
        self.on_statement(0x17, &[&[flags, 1, 0, 0, 0], parameters].concat())
    }

    fn fetch(&mut self, rows: u8) -> Packets {
        self.on_statement(0x1c, &[rows, 0, 0, 0])
    }

    /// As text, and prepared with and without asking for a cursor.
    fn run_in_every_way(&mut self, sql: &str) {
        self.query(sql);
        if self.prepare(sql) {
            self.execute(0, &[]);
            // MariaDB itself drops the connection when asked for a cursor over these.
            if !sql.contains("RETURNING") {
                self.execute(WITH_CURSOR, &[]);
            }
            self.on_statement(0x1a, &[]);
            assert_eq!(self.on_statement(0x19, &[]), []);
        }
    }

    fn load(&mut self, sql: &str, lines: &[&[u8]]) -> Packets {
        self.compare(|wire, _| {
            let mut packets = sent(wire, &encode_query(sql.as_bytes()));
            while packets.last().is_none_or(|(_, bytes)| bytes[0] != LOCAL_FILE) {
                packets.push(wire.read_frame().unwrap());
            }
            lines.iter().for_each(|line| wire.send(line));
            wire.send(&[]);
            packets
        })
    }

    /// Returns the verdict. The challenges before it are random.
    fn change_user(&mut self, user: &str) -> Packets {
        self.compare(|wire, _| {
            wire.command(&[b"\x11", user.as_bytes(), b"\0\0\0\x2d\0mysql_native_password\0"].concat());
            loop {
                match wire.read_frame().unwrap() {
                    verdict if matches!(verdict.1[0], OK | ERR) => return vec![verdict],
                    _ => wire.send(&[]),
                }
            }
        })
    }
}

fn sent(wire: &mut Wire, command: &[u8]) -> Packets {
    wire.command(command);
    Packets::new()
}

fn last_error(packets: &Packets) -> Option<u16> {
    parse_error(&packets.last()?.1)?.server_code()
}

fn results(pair: &mut Pair) {
    STATEMENTS.iter().for_each(|sql| pair.run_in_every_way(sql));
    assert_eq!(last_error(&pair.query(FAILS_MIDWAY)), Some(1242));
    // The count of 251 begins like a request for a file. Behind 254, the packets' numbers wrap.
    for columns in [251, 253, 254, 255] {
        let list = vec!["NULL"; columns].join(",");
        pair.run_in_every_way(&format!("SELECT {list} FROM team WHERE id = with_cursor()"));
        pair.run_in_every_way(&format!("SELECT {list} FROM team WHERE id = -with_cursor()"));
    }
    for several in [
        "DO 1; SELECT 1; CALL open_cursor(0); DO 2",
        "SELECT 1; SELECT nothing; SELECT 2",
        "SHOW VARIABLES LIKE 'version'; CALL open_cursor(0); CALL fail()",
        "BEGIN; SET NAMES utf8mb4, time_zone = '+01:00'; USE app; COMMIT",
    ] {
        pair.query(several);
    }
}

fn prepared_statements(pair: &mut Pair, brand: Brand) {
    assert!(pair.prepare("SELECT id, 1 / 0 FROM note"));
    assert_eq!(pair.execute(WITH_CURSOR, &[]).len(), 4, "a count, two columns and their end");
    pair.query("SHOW WARNINGS");
    assert_eq!(pair.fetch(0).len(), 1);
    assert_eq!(pair.fetch(15).len(), 16);
    pair.query("CALL open_cursor(0)");
    assert_eq!(pair.fetch(15).len(), 6);
    // Its text names the statement's id, which differs.
    let closed = pair.exchange(|wire, statement| sent(wire, &[&[0x1c], statement, &[1, 0, 0, 0]].concat()));
    assert_eq!(closed.each_ref().map(last_error), [Some(1421); 2]);

    // On MySQL the flags are those of an open cursor, and yet a row follows.
    assert!(pair.prepare("SELECT name FROM team WHERE id = with_cursor()"));
    let packets = pair.execute(0, &[]);
    let has_cursor_flag = status(&packets[2].1).unwrap().contains(StatusFlags::SERVER_STATUS_CURSOR_EXISTS);
    assert_eq!((packets.len(), has_cursor_flag), (5, brand == Brand::MySql));

    assert!(pair.prepare("CALL give(?, ?)"));
    let two_integers = [0, 1, 3, 0, 3, 0, 0, 0, 0, 0, 4, 0, 0, 0];
    for flags in [0, WITH_CURSOR] {
        assert!(pair.execute(flags, &two_integers).iter().any(|(_, row)| row.starts_with(&[0, 0, 7])));
    }

    assert!(pair.prepare("SELECT LENGTH(?)"));
    assert_eq!(pair.on_statement(0x18, b"\0\0long data"), []);
    pair.execute(0, &[0, 1, 0xfe, 0]);

    if brand.is_mariadb() {
        let two_rows_with_types = [128, 0, 3, 0, 0, 1, 0, 0, 0, 0, 2, 0, 0, 0];
        for sql in ["INSERT INTO line VALUES (?)", "INSERT INTO line VALUES (? + with_cursor()) RETURNING content"] {
            assert!(pair.prepare(sql));
            assert_eq!(last_error(&pair.on_statement(0xfa, &two_rows_with_types)), None);
        }
    }
}

fn files(pair: &mut Pair) {
    let load = "LOAD DATA LOCAL INFILE 'lines' INTO TABLE line";
    assert_eq!(pair.load(load, &[b"one\ntw", b"o\n"])[1].1[..2], [OK, 2]);
    pair.load(load, &[]);
    assert!(last_error(&pair.load(&format!("SELECT 1; {load}; {FAILS_MIDWAY}"), &[b"\xfe\n"])).is_some());
    assert_eq!(last_error(&pair.query("LOAD DATA LOCAL INFILE 'lines' INTO TABLE nowhere")), Some(1146));
}

fn other_commands(pair: &mut Pair, brand: Brand) {
    // Field lists, a database, a kill, a ping, then several statements off and on, and a reset.
    for command in [&b"\x04team\0"[..], b"\x04nowhere\0", b"\x02nowhere", b"\x0c\xff\xff\xff\0", b"\x0e"] {
        pair.command(command);
    }
    assert_eq!(pair.command(b"\x1b\x01\0")[0].1[0], EOF);
    assert_eq!(last_error(&pair.query("DO 1; DO 2")), Some(1064));
    pair.command(b"\x1b\0\0");
    pair.command(b"\x1f");

    assert_eq!(last_error(&pair.change_user("bare")), None);
    assert_eq!(last_error(&pair.query("SELECT CURRENT_USER(); SELECT * FROM app.team")), Some(1142));
    // MySQL closes the connection instead.
    if brand.is_mariadb() {
        assert_eq!(last_error(&pair.change_user("locked")), Some(1045));
        pair.query("SELECT CURRENT_USER()");
    }
}

fn replies_equal_the_sources(brand: Brand) {
    let stage = Stage::new(brand, "");
    let mut sql = stage.app();
    PROGRAMS.iter().for_each(|statement| sql.run(statement));
    let mut pair = Pair::new(&stage);
    // These writes are of no interest to the log.
    pair.query("SET sql_log_bin = 0");
    results(&mut pair);
    prepared_statements(&mut pair, brand);
    files(&mut pair);
    other_commands(&mut pair, brand);
}

#[test]
fn of_mariadb() {
    replies_equal_the_sources(Brand::MariaDb);
}

#[test]
#[ignore = "the heavy level has the rest of the server matrix"]
fn heavy_of_mariadb_11() {
    replies_equal_the_sources(Brand::MariaDb11);
}

#[test]
fn of_mysql() {
    replies_equal_the_sources(Brand::MySql);
}
