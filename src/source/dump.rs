//! The binlog dump: checked events with their positions.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use futures_util::{FutureExt, StreamExt};
use mysql_async::binlog::events::Event as DriverEvent;
use mysql_async::{BinlogStream, BinlogStreamRequest, GnoInterval, Sid};
use mysql_common::packets::Tag;
use tokio::runtime::Runtime;

use super::server::Source;
use crate::base::{Error, Peer, Result, Setback, Stop, Waiting};
use crate::binlog::event::{CHECKSUM_BYTES, HEADER_BYTES, flag, kind};
use crate::binlog::{Event, FormatDescription, GtidState, Header, SourcePosition};
use crate::sql::{Connection, describe_failure, silent};

/// How fkrelay appears in the source's list of replicas.
pub(super) const REPORTED_HOST: &str = "fkrelay";

const LONGEST_HEARTBEAT: Duration = Duration::from_secs(1);

/// Where a dump begins: at a file and offset, or after a set of GTIDs.
pub(super) enum Start<'a> {
    At(&'a SourcePosition),
    After(&'a GtidState),
}

/// An event, and the offset at which it began in the dump's current file.
pub(super) struct Received {
    raw: DriverEvent,
    header: Header,
    body_length: usize,
    pub offset: u64,
}

impl Received {
    pub fn event(&self) -> Event<'_> {
        Event { header: self.header, body: &self.raw.data()[..self.body_length] }
    }
}

/// A connection on which the source sends its binlog, and the position that it has reached.
pub(super) struct Dump {
    /// Taken only by `drop`, which needs the runtime around it.
    stream: Option<BinlogStream>,
    runtime: Runtime,
    stop: Stop,
    timeout: Duration,
    /// Time spent waiting since the last event. Time that fkrelay spent on other work is not silence.
    silence: Duration,
    /// Set while the source has been silent for longer than its heartbeats allow.
    waiting: Option<Waiting>,
    /// The driver is yielding the events inside a compressed payload that began here.
    payload_offset: Option<u64>,
    pub position: SourcePosition,
    /// The current file's format, and the time of the file's creation.
    pub format: Option<(FormatDescription, u32)>,
}

impl Dump {
    /// Joins the source as a replica.
    pub fn follow(source: &Source, connection: Connection, start: &Start<'_>) -> Result<Self> {
        Self::open(source, connection, BinlogStreamRequest::new(source.replica_id()), 0, start)
    }

    /// Reads what is there already, and displaces no other dump.
    pub fn look_back(source: &Source, from: &SourcePosition) -> Result<Self> {
        let connection = source.connect()?;
        // MariaDB displaces by any id but 0. MySQL goes by the UUID, and would list the id 0 for ever:
        // an older one then reads freed memory in `SHOW SLAVE HOSTS`.
        let id = if connection.version().is_mariadb() { 0 } else { (!source.replica_id()).max(1) };
        let request = BinlogStreamRequest::new(id).with_non_blocking();
        Self::open(source, connection, request, fastrand::u64(1..1 << 48), &Start::At(from))
    }

    /// Dumps with equal values of `serial` and of `source.replica_id` have one UUID.
    fn open<'a>(
        source: &Source,
        mut connection: Connection,
        request: BinlogStreamRequest<'a>,
        serial: u64,
        start: &Start<'a>,
    ) -> Result<Self> {
        let timeout = source.settings.timeout.0;
        let heartbeat = (timeout / 3).min(LONGEST_HEARTBEAT).as_nanos();
        let uuid = format!("{:08x}-0000-4000-8000-{serial:012x}", source.replica_id());
        let request = request.with_hostname(REPORTED_HOST.as_bytes());
        connection.execute(&format!(
            "SET @mariadb_slave_capability = 4, @master_heartbeat_period = {heartbeat}, @source_heartbeat_period = {heartbeat}, \
             @source_binlog_checksum = 'ALL', @slave_uuid = '{uuid}', @replica_uuid = '{uuid}'"
        ))?;
        let (request, position) = match *start {
            Start::At(position) => {
                (request.with_filename(position.file.as_bytes()).with_pos(position.offset), position.clone())
            }
            Start::After(gtids) if connection.version().is_mariadb() => {
                connection.execute(&format!(
                    "SET @slave_connect_state = '{}', @slave_gtid_strict_mode = 1",
                    gtids.position_text()
                ))?;
                (request.with_pos(4), SourcePosition::default())
            }
            Start::After(gtids) => {
                let sids = gtids.series().map(|((server, tag), intervals)| {
                    let intervals = intervals.iter().map(|range| GnoInterval::new(range.start, range.end));
                    let sid = Sid::new(*server).with_intervals(intervals.collect());
                    Tag::new(tag.to_string()).into_iter().fold(sid, Sid::with_tag)
                });
                (request.with_gtid().with_pos(4).with_gtid_set(sids), SourcePosition::default())
            }
        };
        let (conn, runtime) = connection.into_parts();
        let stream = runtime.block_on(async { tokio::time::timeout(timeout, conn.get_binlog_stream(request)).await });
        let stream = stream.map_err(|_| silent(timeout))?.map_err(describe_failure)?;
        let stop = source.stop.clone();
        Ok(Self {
            stream: Some(stream),
            runtime,
            stop,
            timeout,
            silence: Duration::ZERO,
            waiting: None,
            payload_offset: None,
            position,
            format: None,
        })
    }

    /// `None` if no event came within `wait`.
    pub fn next(&mut self, wait: Duration) -> Result<Option<Received>> {
        self.stop.check()?;
        // The driver panics on some malformed events.
        let polled = catch_unwind(AssertUnwindSafe(|| self.poll(wait)));
        let raw = polled.unwrap_or_else(|_| Err(Error::unreadable("the source sent a malformed event")))?;
        raw.map(|raw| self.receive(raw).map_err(|error| error.at(&self.position))).transpose()
    }

    /// The next event, which must come.
    pub fn expect(&mut self) -> Result<Received> {
        loop {
            if let Some(received) = self.next(self.timeout)? {
                return Ok(received);
            }
        }
    }

    /// Reads up to the first file's format description, which the source sends at once.
    pub fn await_format(&mut self) -> Result<(FormatDescription, u32)> {
        loop {
            match &self.format {
                Some(format) => return Ok(format.clone()),
                None => self.expect()?,
            };
        }
    }

    fn poll(&mut self, wait: Duration) -> Result<Option<DriverEvent>> {
        let stream = self.stream.as_mut().ok_or_else(|| Error::internal("the dump is closed"))?;
        let mut item = stream.next().now_or_never();
        if item.is_none() && !wait.is_zero() {
            let began = Instant::now();
            item = self.runtime.block_on(async {
                tokio::select! {
                    biased;
                    item = stream.next() => Some(item),
                    () = tokio::time::sleep(wait) => None,
                    () = self.stop.requested() => None,
                }
            });
            self.silence += began.elapsed();
        }
        match item {
            None if self.silence >= self.timeout => Err(silent(self.timeout)),
            None => {
                if self.silence > 2 * LONGEST_HEARTBEAT {
                    self.waiting.get_or_insert_with(|| Waiting::on(Peer::Source, "the next event of the binlog"));
                }
                Ok(None)
            }
            Some(None) => Err(Error::passing(Setback::SourceAway, "the source ended the binlog stream")),
            Some(Some(Err(mysql_async::Error::Io(mysql_async::IoError::Io(error))))) if is_decoding_failure(&error) => {
                Err(Error::unreadable(format!("the event after {} cannot be read: {error}", self.position)))
            }
            Some(Some(event)) => {
                (self.silence, self.waiting) = (Duration::ZERO, None);
                event.map(Some).map_err(describe_failure)
            }
        }
    }

    fn receive(&mut self, raw: DriverEvent) -> Result<Received> {
        let logged = raw.header();
        let (length, logged_end) = (logged.event_size(), logged.log_pos());
        let header = Header {
            timestamp: logged.timestamp(),
            kind: logged.event_type_raw(),
            server_id: logged.server_id(),
            flags: logged.flags_raw(),
        };
        let mut received = Received { header, body_length: raw.data().len(), offset: self.position.offset, raw };
        let has_checksum = length as usize == HEADER_BYTES + received.body_length + CHECKSUM_BYTES;
        if let Some(offset) = self.payload_offset.filter(|_| logged_end == 0 && header.flags & flag::ARTIFICIAL == 0) {
            return Ok(Received { offset, ..received });
        }
        let checksum_of = |body: &[u8]| {
            let mut hasher = crc32fast::Hasher::new();
            hasher.update(&header.encode(length, logged_end));
            hasher.update(body);
            hasher.finalize().to_le_bytes()
        };
        if has_checksum && received.raw.checksum() != Some(checksum_of(received.raw.data())) {
            return Err(Error::unreadable("the next event fails its checksum")
                .remedy("check the file with `mariadb-binlog --verify-binlog-checksum`; if it is damaged, run `fkrelay verify --repair`"));
        }
        match header.kind {
            kind::ROTATE => {
                // The first one comes before the format says whether there are checksums.
                if let Some((body, tail)) = received.raw.data().split_last_chunk().filter(|_| !has_checksum)
                    && *tail == checksum_of(body)
                {
                    received.body_length = body.len();
                }
                let (file, offset) = received.event().rotate_target()?;
                self.position = SourcePosition::new(&file, offset);
            }
            kind::HEARTBEAT | kind::HEARTBEAT_V2 => {
                // It passes over the transactions that a dump by GTID leaves out.
                if received.event().body == self.position.file.as_bytes() {
                    self.position.offset = self.position.offset.max(logged_end.into());
                }
            }
            kind::FORMAT_DESCRIPTION => {
                let with_algorithm = [received.raw.data(), &[0]].concat();
                self.format = Some((FormatDescription::parse(&with_algorithm)?, header.timestamp));
                self.position.offset = self.position.offset.max(logged_end.into());
            }
            _ if logged_end != 0 => {
                self.position.offset = unwrap_offset(self.position.offset, logged_end);
                received.offset = self.position.offset.saturating_sub(length.into());
            }
            kind::START_ENCRYPTION | kind::GTID_LIST => {}
            // MariaDB 11.4 logs no offset inside a transaction.
            _ => self.position.offset += u64::from(length),
        }
        self.payload_offset = (header.kind == kind::TRANSACTION_PAYLOAD).then_some(received.offset);
        Ok(received)
    }
}

impl Drop for Dump {
    fn drop(&mut self) {
        // The driver's connection spawns its own clean-up.
        let _context = self.runtime.enter();
        self.stream = None;
    }
}

/// Offsets are logged in 32 bits, and wrap in a file that one transaction takes past 4 GiB.
fn unwrap_offset(previous: u64, logged: u32) -> u64 {
    let ahead = logged.wrapping_sub(previous as u32);
    let is_repeated_file_head = previous <= u32::MAX.into() && u64::from(logged) < previous && ahead > 1 << 31;
    if is_repeated_file_head { previous } else { previous + u64::from(ahead) }
}

/// The driver reports its own parser's failures as I/O errors.
fn is_decoding_failure(error: &std::io::Error) -> bool {
    error.kind() == std::io::ErrorKind::InvalidData
}

#[cfg(test)]
mod tests {
    use super::unwrap_offset;

    #[test]
    fn offsets_grow_past_four_gibibytes() {
        assert_eq!(unwrap_offset(100, 250), 250);
        assert_eq!(unwrap_offset(5_000, 250), 5_000);
        assert_eq!(unwrap_offset((1 << 32) - 10, 90), (1 << 32) + 90);
        assert_eq!(unwrap_offset((1 << 32) + 90, 200), (1 << 32) + 200);
    }
}
