//! A bare client, for what real programs hide: single packets, and the bytes of a dump.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use fkrelay::internals::LogPosition;
use fkrelay::internals::base::{Error, Result};
use fkrelay::internals::binlog::event::kind;
use fkrelay::internals::binlog::{Event, GtidState};
use fkrelay::internals::protocol::{EOF, ERR, Greeting, Hello, OK, encode_query, is_eof, parse_error};
use mysql_common::constants::CapabilityFlags as Flags;

use crate::harness::PATIENCE;

const FULL_FRAME: usize = 0xff_ffff;
/// For a reply that a fault would hold back for ever.
pub const SOON: Duration = Duration::from_secs(20);
pub const NON_BLOCKING: u16 = 1;
pub const ANNOTATED: u16 = 2;

/// An event as it was sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sent(pub Vec<u8>);

impl Sent {
    pub fn kind(&self) -> u8 {
        self.0[4]
    }

    /// Zero for an event that is in no file.
    pub fn end(&self) -> u64 {
        u32::from_le_bytes(self.0[13..17].try_into().unwrap()).into()
    }

    pub fn event(&self) -> Event<'_> {
        Event::parse(&self.0).unwrap()
    }

    pub fn is_rows(&self) -> bool {
        matches!(self.kind(), kind::WRITE_ROWS_V1..=kind::DELETE_ROWS_V1 | kind::WRITE_ROWS..=kind::DELETE_ROWS)
    }
}

pub struct Wire {
    socket: BufReader<TcpStream>,
    sequence: u8,
    pub connection_id: u32,
}

impl Wire {
    /// Reads the greeting, and goes no further.
    pub fn connect(port: u16) -> Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut wire = Self { socket: BufReader::new(socket), sequence: 0, connection_id: 0 };
        wire.connection_id = Greeting::parse(&wire.read()?)?.connection_id;
        Ok(wire)
    }

    /// For a user without a password.
    pub fn log_in(port: u16, user: &str) -> Result<Self> {
        let mut wire = Self::connect(port)?;
        wire.send(&Hello::passwordless(user));
        wire.finish_login().map(|()| wire)
    }

    /// Like `log_in`, asking for every capability that needs no more fields in the login, offered
    /// or not, but for `withheld`. `mariadb` are the extensions to ask for.
    pub fn log_in_with(port: u16, user: &str, withheld: Flags, mariadb: u32) -> Self {
        let unwanted = Flags::CLIENT_LONG_PASSWORD // Its absence announces MariaDB's extensions.
            | Flags::CLIENT_CONNECT_WITH_DB
            | Flags::CLIENT_CONNECT_ATTRS
            | Flags::CLIENT_COMPRESS
            | Flags::CLIENT_NO_SCHEMA
            | Flags::CLIENT_SSL;
        let mut hello = Hello::passwordless(user);
        hello[..4].copy_from_slice(&(!(unwanted | withheld).bits()).to_le_bytes());
        hello[28..32].copy_from_slice(&mariadb.to_le_bytes());
        let mut wire = Self::connect(port).unwrap().impatient();
        wire.send(&hello);
        wire.finish_login().unwrap();
        wire
    }

    pub fn impatient(self) -> Self {
        self.socket.get_ref().set_read_timeout(Some(SOON)).unwrap();
        self
    }

    pub fn finish_login(&mut self) -> Result<()> {
        while self.read()?[0] != OK {
            self.send(&[]);
        }
        Ok(())
    }

    /// As `root`, with the variables that a current replication client sets.
    pub fn reader(port: u16) -> Self {
        Self::with(port, "@master_binlog_checksum = @@global.binlog_checksum, @mariadb_slave_capability = 4")
    }

    pub fn with(port: u16, variables: &str) -> Self {
        let mut wire = Self::log_in(port, "root").unwrap();
        wire.set(variables);
        wire
    }

    pub fn set(&mut self, variables: &str) -> &mut Self {
        assert_eq!(self.command(&encode_query(format!("SET {variables}").as_bytes())).read().unwrap()[0], OK);
        self
    }

    pub fn send(&mut self, payload: &[u8]) {
        self.send_announcing(payload.len(), payload);
    }

    pub fn send_announcing(&mut self, length: usize, payload: &[u8]) {
        let header = length as u32 | u32::from(self.sequence) << 24;
        self.send_bytes(&[&header.to_le_bytes(), payload].concat());
        self.sequence = self.sequence.wrapping_add(1);
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.socket.get_mut().write_all(bytes).unwrap();
    }

    pub fn query(&mut self, sql: &str) -> &mut Self {
        self.command(&encode_query(sql.as_bytes()))
    }

    /// Any frame, with its number. `None` if the connection closed.
    pub fn read_frame(&mut self) -> Option<(u8, Vec<u8>)> {
        let mut header = [0; 4];
        if let Err(error) = self.socket.read_exact(&mut header) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "no packet came");
            return None;
        }
        self.sequence = header[3].wrapping_add(1);
        let mut payload = vec![0; u32::from_le_bytes(header) as usize & FULL_FRAME];
        self.socket.read_exact(&mut payload).ok().map(|()| (header[3], payload))
    }

    pub fn command(&mut self, payload: &[u8]) -> &mut Self {
        self.sequence = 0;
        self.send(payload);
        self
    }

    /// An error without a server code means that the connection closed.
    pub fn read(&mut self) -> Result<Vec<u8>> {
        let mut payload = Vec::new();
        loop {
            let expected = self.sequence;
            let (sequence, mut frame) = self.read_frame().ok_or_else(|| Error::internal("closed"))?;
            assert_eq!(sequence, expected, "packets are out of order");
            let length = frame.len();
            payload.append(&mut frame);
            if length < FULL_FRAME {
                return if payload[0] == ERR { Err(parse_error(&payload).unwrap()) } else { Ok(payload) };
            }
        }
    }

    pub fn read_to_eof(&mut self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| Some(self.read().unwrap()).filter(|packet| !is_eof(packet))).collect()
    }

    pub fn request(&mut self, file: &str, offset: u64, flags: u16) -> &mut Self {
        let numbers = [&(offset as u32).to_le_bytes()[..], &flags.to_le_bytes(), &77_u32.to_le_bytes()].concat();
        self.command(&[&[0x12], &numbers[..], file.as_bytes()].concat())
    }

    /// Goes by the variable or the command that the kind of GTIDs needs.
    pub fn request_after(&mut self, gtids: &str, flags: u16) -> &mut Self {
        if !gtids.contains(':') {
            return self.set(&format!("@slave_connect_state = '{gtids}'")).request("", 4, flags);
        }
        let set = GtidState::parse(gtids).unwrap().encode_set();
        let no_file = [&77_u32.to_le_bytes()[..], &[0; 4], &4_u64.to_le_bytes()].concat();
        self.command(&[&[0x1e], &flags.to_le_bytes()[..], &no_file, &(set.len() as u32).to_le_bytes(), &set].concat())
    }

    /// `None` at the end of a non-blocking dump.
    pub fn next_event(&mut self) -> Result<Option<Sent>> {
        self.read().map(|packet| (packet[0] != EOF).then(|| Sent(packet[1..].to_vec())))
    }

    pub fn events(&mut self) -> Result<Vec<Sent>> {
        std::iter::from_fn(|| self.next_event().transpose()).collect()
    }

    pub fn await_event(&mut self, is_wanted: impl Fn(&Sent) -> bool) -> Sent {
        std::iter::from_fn(|| self.next_event().unwrap()).find(is_wanted).unwrap()
    }

    /// All events from a position to the end.
    pub fn dump(&mut self, file: &str, offset: u64) -> Result<Vec<Sent>> {
        self.request(file, offset, NON_BLOCKING | ANNOTATED).events()
    }

    pub fn dump_from(&mut self, position: LogPosition) -> Result<Vec<Sent>> {
        self.dump(&position.file_name(), position.offset)
    }
}

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T>, code: u16, mention: &str) {
    let Err(error) = outcome else { panic!("error {code} was expected") };
    assert!(error.server_code() == Some(code) && error.cause().contains(mention), "{error:?}");
}
