//! A client's commands after its login.

use tokio::time::timeout;

use super::answers::Answers;
use super::dump;
use super::link::{Link, lost};
use super::login::{Gate, Identity, Login};
use super::protocol::{Command, Expect, Reading, code, encode_error, encode_query, refusal};
use super::response::{Response, ask_cells};
use super::settings::Settings;
use crate::error::Result;
use crate::log::Log;

/// A longer command is streamed to the source unread.
const MAX_READ_BYTES: usize = 1 << 20;

/// What all clients share.
pub struct Service {
    pub log: Log,
    pub settings: Settings,
    pub gate: Gate,
}

pub struct Session<'a> {
    pub service: &'a Service,
    pub client: Link,
    pub source: Link,
    pub identity: Identity,
    /// The client's `COM_REGISTER_SLAVE`, if it sent one.
    pub registration: Option<Vec<u8>>,
    /// The source is between commands, and so can be told goodbye.
    pub is_source_idle: bool,
}

impl<'a> Session<'a> {
    pub fn new(service: &'a Service, client: Link, source: Link, identity: Identity) -> Self {
        Self { service, client, source, identity, registration: None, is_source_idle: true }
    }

    pub async fn run(&mut self) -> Result<()> {
        while self.await_command().await? {
            self.is_source_idle = false;
            let length = self.client.read_length().await?;
            if length > MAX_READ_BYTES {
                self.stream_command(length).await?;
            } else {
                let packet = self.client.read_payload(length).await?;
                let command = Command::parse(&packet).map_err(|error| {
                    refusal(code::UNKNOWN_COMMAND, format!("the command is malformed: {}", error.cause()))
                })?;
                match command {
                    Command::Quit => break,
                    Command::Dump(request) => return dump::serve(self, request).await,
                    Command::Query(sql) => self.query(&packet, sql).await?,
                    Command::Prepare(sql) => self.prepare(&packet, sql).await?,
                    Command::ChangeUser(rest) => self.change_user(packet[0], rest).await?,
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
            next = self.client.peek() => Ok(next.is_some()),
            unasked = self.source.peek() => {
                // The source says why it closes an idle or killed connection.
                if unasked.is_some() {
                    self.client.begin_command();
                    self.response().relay(Expect::OnePacket, None).await?;
                }
                Ok(false)
            }
        }
    }

    fn response(&mut self) -> Response<'_> {
        Response { source: &mut self.source, client: &mut self.client }
    }

    async fn forward(&mut self, packet: &[u8], expect: Expect, answers: Option<&Answers<'_>>) -> Result<()> {
        self.source.begin_command().send(packet).await?;
        self.response().relay(expect, answers).await
    }

    async fn stream_command(&mut self, length: usize) -> Result<()> {
        let expect = self.client.peek().await.and_then(Expect::after).ok_or_else(|| {
            refusal(code::PACKET_TOO_LARGE, format!("a command of this kind cannot be {length} bytes long"))
        })?;
        self.client.pass_payload(length, self.source.begin_command()).await?;
        self.source.flush().await?;
        self.response().relay(expect, None).await
    }

    async fn decline(&mut self, code: u16, cause: &str) -> Result<()> {
        self.client.send(&encode_error(code, refusal(code, cause).cause(), true)).await
    }

    async fn query(&mut self, packet: &[u8], sql: &[u8]) -> Result<()> {
        let reading = Reading::of(sql);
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
        let reading = Reading::of(sql);
        if reading.shows_binlog || reading.names_snapshot || !reading.mentions.is_empty() {
            return self
                .decline(code::CANNOT_PREPARE, "ask about the binlog in a plain query, not a prepared one")
                .await;
        }
        self.forward(packet, Expect::Prepared, None).await
    }

    async fn change_user(&mut self, command: u8, rest: &[u8]) -> Result<()> {
        let mut login = Login::new(&self.service.gate, &mut self.client, &mut self.source);
        let change = login.change_user(command, rest, &mut self.identity);
        timeout(self.service.settings.login_timeout.0, change).await.map_err(lost)?
    }

    /// A refusal gives no cells: the client's own statement will meet it too, and report it.
    async fn inquire(&mut self, sql: &str) -> Result<Vec<String>> {
        match ask_cells(&mut self.source, sql).await {
            Err(error) if error.server_code().is_some() => Ok(Vec::new()),
            outcome => Ok(outcome?.into_iter().flatten().collect()),
        }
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
