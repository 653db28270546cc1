//! A client's commands after its login.

use std::sync::Arc;

use tokio::time::{sleep, timeout};

use super::answers::Answers;
use super::inquiry::Inquiry;
use super::link::{Link, lost, out_of_step};
use super::login::{Gate, Identity, Login};
use super::protocol::{BinlogQuestions, Command, ERR, Expect, OK, code, encode_error, encode_query, refusal};
use super::response::Response;
use super::settings::Settings;
use super::timeouts::{ClientTimeout, SourceTimeout};
use super::{dump, metrics};
use crate::base::Result;
use crate::log::Log;

/// A longer command is streamed to the source unread.
const MAX_READ_BYTES: usize = 1 << 20;
/// The reply to a command that has changed no rows, under autocommit.
const DONE: [u8; 7] = [OK, 0, 0, 2, 0, 0, 0];

/// What all clients share.
pub struct Service {
    pub log: Log,
    pub settings: Settings,
    pub gate: Gate,
    pub source_timeout: Arc<SourceTimeout>,
}

impl Service {
    pub fn passes_registrations(&self) -> bool {
        self.log.latest_file().is_some_and(|file| file.format.version().has_sound_replica_list())
    }
}

/// A client that has logged in, with the connection to the source that its commands go to.
pub struct ClientSession<'a> {
    pub service: &'a Service,
    pub client: Link,
    pub source: Link,
    pub identity: Identity,
    /// The client's `COM_REGISTER_SLAVE`, if it sent one.
    pub registration: Option<Vec<u8>>,
    /// The source is between commands, and so can be told goodbye.
    pub is_source_idle: bool,
}

impl<'a> ClientSession<'a> {
    pub fn new(service: &'a Service, mut client: Link, mut source: Link, identity: Identity) -> Self {
        let Settings { read_timeout, write_timeout, .. } = service.settings;
        client.timeout = Some(Box::new(ClientTimeout { read: read_timeout.0, write: write_timeout.0 }));
        source.timeout = Some(Box::new(Arc::clone(&service.source_timeout)));
        Self { service, client, source, identity, registration: None, is_source_idle: true }
    }

    pub async fn run(&mut self) -> Result<()> {
        while self.await_command().await? {
            let length = self.client.read_length().await?;
            if length > MAX_READ_BYTES {
                self.is_source_idle = false;
                self.stream_command(length).await?;
            } else {
                let packet = self.client.read_payload(length).await?;
                let command = Command::parse(&packet).map_err(|error| {
                    refusal(code::UNKNOWN_COMMAND, format!("the command is malformed: {}", error.cause()))
                })?;
                self.is_source_idle = false;
                match command {
                    Command::Quit => break,
                    Command::Dump(request) => return dump::serve(self, request).await,
                    Command::Query(sql) => self.query(&packet, sql).await?,
                    Command::Prepare(sql) => self.prepare(&packet, sql).await?,
                    Command::ChangeUser(rest) => self.change_user(packet[0], rest).await?,
                    Command::Register if !self.service.passes_registrations() => self.client.send(&DONE).await?,
                    Command::Register => {
                        self.forward(&packet, Expect::OnePacket, None).await?;
                        self.registration = Some(packet);
                    }
                    Command::Other(expect) => self.forward(&packet, expect, None).await?,
                    Command::Unknown => self.decline(code::UNKNOWN_COMMAND, "the command is not passed on").await?,
                }
            }
            self.is_source_idle = true;
        }
        self.is_source_idle = true;
        Ok(())
    }

    /// Says goodbye, so that the source does not count an aborted connection.
    pub async fn quit(&mut self) -> Result<()> {
        const QUIT: &[u8] = &[1];
        if self.is_source_idle { self.source.begin_command().send(QUIT).await } else { Ok(()) }
    }

    /// False when either side has ended the connection.
    async fn await_command(&mut self) -> Result<bool> {
        tokio::select! {
            // First, so that what the source has sent already is not taken for the next command's reply.
            biased;
            unasked = self.source.listen() => {
                // The source says why it closes an idle or killed connection.
                if unasked.is_some() {
                    let length = self.source.read_length().await?;
                    if length == 0 || self.source.peek().await? != ERR {
                        return Err(out_of_step());
                    }
                    self.source.pass_payload(length, self.client.begin_command()).await?;
                    self.client.flush().await?;
                }
                Ok(false)
            }
            next = self.client.listen() => Ok(next.is_some()),
            () = sleep(self.service.settings.idle_timeout.0) => {
                metrics::count_timeout("idle");
                Err(lost("it sends no command (serve.idle_timeout)"))
            }
        }
    }

    async fn forward(&mut self, packet: &[u8], expect: Expect, answers: Option<&Answers<'_>>) -> Result<()> {
        self.source.begin_command().send(packet).await?;
        Response { source: &mut self.source, client: &mut self.client }.relay(expect, answers).await
    }

    async fn stream_command(&mut self, length: usize) -> Result<()> {
        let expect = Expect::after(self.client.peek().await?).ok_or_else(|| {
            refusal(code::PACKET_TOO_LARGE, format!("a command of this kind cannot be {length} bytes long"))
        })?;
        self.client.pass_payload(length, self.source.begin_command()).await?;
        self.source.flush().await?;
        Response { source: &mut self.source, client: &mut self.client }.relay(expect, None).await
    }

    async fn decline(&mut self, code: u16, cause: &str) -> Result<()> {
        self.client.send(&encode_error(code, refusal(code, cause).cause(), true)).await
    }

    async fn query(&mut self, packet: &[u8], sql: &[u8]) -> Result<()> {
        let reading = BinlogQuestions::of(sql);
        if reading.is_plain() {
            return self.forward(packet, Expect::Results, None).await;
        }
        let answers = Answers {
            log: &self.service.log,
            patience: self.service.settings.position_timeout.0,
            earlier: self.service.log.tip(),
            server_id: if reading.shows_binlog || reading.names_snapshot { self.server_id().await? } else { None },
            is_granted: Answers::needs_grant(&reading) && self.has_replication_grant().await?,
            names_snapshot: reading.names_snapshot,
        };
        let rewritten = answers.rewrite(sql, &reading.mentions).await?;
        self.forward(&encode_query(&rewritten), Expect::Results, Some(&answers)).await
    }

    /// Binary results are not translated. Drivers that get this error send the statement as text.
    async fn prepare(&mut self, packet: &[u8], sql: &[u8]) -> Result<()> {
        let reading = BinlogQuestions::of(sql);
        if reading.shows_binlog || reading.names_snapshot || !reading.mentions.is_empty() {
            let cause = "ask about the binlog in a plain query, not a prepared one";
            return self.decline(code::CANNOT_PREPARE, cause).await;
        }
        self.forward(packet, Expect::Prepared, None).await
    }

    async fn change_user(&mut self, command: u8, rest: &[u8]) -> Result<()> {
        let mut login = Login::new(&self.service.gate, &mut self.client, &mut self.source);
        let change = login.change_user(command, rest, &mut self.identity);
        timeout(self.service.settings.login_timeout.0, change).await.map_err(|_| {
            metrics::count_timeout("login");
            lost("the change of user takes longer than serve.login_timeout")
        })?
    }

    /// A refusal gives no cells: the client's own statement will meet it too, and report it.
    async fn inquire(&mut self, sql: &str) -> Result<Vec<String>> {
        let Ok(mut inquiry) = Inquiry::begin(&mut self.source, &self.identity.user).await? else {
            return Ok(Vec::new());
        };
        Ok(inquiry.cells(sql).await?.unwrap_or_default().into_iter().flatten().collect())
    }

    async fn server_id(&mut self) -> Result<Option<u32>> {
        Ok(self.inquire("SELECT @@global.server_id LIMIT 1").await?.first().and_then(|id| id.parse().ok()))
    }

    /// Whether the user may read the binlog or see its position. This guards only coordinates:
    /// for events the source itself is put to the test.
    async fn has_replication_grant(&mut self) -> Result<bool> {
        const PRIVILEGES: [&str; 5] =
            ["ALL PRIVILEGES", "SUPER", "REPLICATION SLAVE", "REPLICATION CLIENT", "BINLOG MONITOR"];
        let grants = self.inquire("SHOW GRANTS").await?;
        let global = grants.iter().filter_map(|grant| grant.strip_prefix("GRANT ")?.split_once(" ON *.* TO "));
        let lists = global.map(|(list, _)| list).filter(|list| !list.contains(['`', '"']));
        Ok(lists.flat_map(|list| list.split(',')).any(|privilege| PRIVILEGES.contains(&privilege.trim())))
    }
}
