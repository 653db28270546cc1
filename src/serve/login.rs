//! Relaying a login, so that the source itself checks each client with whatever plugin it uses.

use std::sync::Arc;

use tokio::sync::OnceCell;
use tokio_native_tls::{TlsAcceptor, TlsConnector};

use super::link::{Link, lost};
use super::password::{self, ExchangeKey};
use super::protocol::{AuthSwitch, Credentials, ERR, Greeting, Hello, OK, code, refusal};
use super::settings::{ServerTls, Settings};
use super::{blocking, metrics, tls};
use crate::base::{Error, FromFiles, Result};
use crate::sql::{Endpoint, TlsMode};

/// Connection attributes may take 64 KiB.
pub const MAX_PACKET_BYTES: usize = 80 << 10;
const MAX_ROUNDS: usize = 16;
const ABANDONING_USER: &str = "fkrelay-no-login";

const CACHING_SHA2: &[u8] = b"caching_sha2_password";
const SHA256: &[u8] = b"sha256_password";
const CLEAR_TEXT_PLUGINS: [&[u8]; 2] = [b"mysql_clear_password", b"dialog"];
const MORE_DATA: u8 = 1;
const PASSWORD_IS_CACHED: &[u8] = &[MORE_DATA, 3];
const PASSWORD_IS_NEEDED: &[u8] = &[MORE_DATA, 4];

/// What all logins share.
pub struct Gate {
    users: Vec<String>,
    tls: ServerTls,
    acceptor: FromFiles<Option<TlsAcceptor>>,
    connector: Arc<FromFiles<TlsConnector>>,
    exchange_key: OnceCell<ExchangeKey>,
}

impl Gate {
    pub fn new(settings: &Settings) -> Result<Self> {
        let (acceptor, connector, exchange_key) = Default::default();
        let gate = Self { users: settings.users.clone(), tls: settings.tls.clone(), acceptor, connector, exchange_key };
        gate.acceptor().map(|_| gate)
    }

    fn acceptor(&self) -> Result<Option<TlsAcceptor>> {
        self.acceptor.get(&[self.tls.cert_file.as_deref(), self.tls.key_file.as_deref()], || tls::acceptor(&self.tls))
    }

    fn admit(&self, user: &[u8]) -> Result<String> {
        let name = String::from_utf8_lossy(user).into_owned();
        if self.users.is_empty() || self.users.iter().any(|allowed| allowed.as_bytes() == user) {
            return Ok(name);
        }
        metrics::count_refusal("user");
        Err(refusal(code::ACCESS_DENIED, format!("access denied for user {name:.80?}, who is not in serve.users")))
    }
}

/// A client that the source has let in.
pub struct Identity {
    pub user: String,
    /// The source's own, which is what `KILL` takes.
    pub connection_id: u32,
    hello: Hello,
    nonce: Vec<u8>,
}

/// One client's login while it is being relayed to the source.
pub struct Login<'a> {
    gate: &'a Gate,
    client: &'a mut Link,
    source: &'a mut Link,
    /// While the source waits for the client: the packet to send in its stead, so that the login fails.
    stand_in: Option<Vec<u8>>,
    pub is_greeted: bool,
}

fn malformed(error: Error) -> Error {
    refusal(code::BAD_HANDSHAKE, format!("bad handshake: {}", error.cause()))
}

/// Sends `packet`, and then empty answers until the source gives its verdict.
async fn fail_login(source: &mut Link, mut packet: Vec<u8>) -> Result<()> {
    for _ in 0..MAX_ROUNDS {
        source.send(&std::mem::take(&mut packet)).await?;
        if matches!(source.read(MAX_PACKET_BYTES).await?.first(), Some(&(OK | ERR))) {
            break;
        }
    }
    Ok(())
}

/// Ends a connection that was made only for the source's `greeting`, in the way of [`Login::abandon`].
pub async fn decline(source: &mut Link, greeting: &[u8]) -> Result<()> {
    if greeting.first() == Some(&ERR) {
        return Ok(());
    }
    fail_login(source, Hello::passwordless(ABANDONING_USER)).await
}

impl<'a> Login<'a> {
    pub fn new(gate: &'a Gate, client: &'a mut Link, source: &'a mut Link) -> Self {
        Self { gate, client, source, stand_in: None, is_greeted: false }
    }

    /// `None` if the source refused, and the client has its error.
    pub async fn run(&mut self, endpoint: &Endpoint) -> Result<Option<Identity>> {
        let first = self.source.read(MAX_PACKET_BYTES).await?;
        if first.first() == Some(&ERR) {
            return self.client.send(&first).await.map(|()| None);
        }
        let greeting = Greeting::parse(&first).map_err(malformed)?;
        self.stand_in = Some(Hello::passwordless(ABANDONING_USER));
        let encrypts = match endpoint.tls.mode() {
            TlsMode::Disabled => false,
            TlsMode::Preferred => greeting.offers_tls(),
            _ if greeting.offers_tls() => true,
            _ => return Err(refusal(code::BAD_HANDSHAKE, "source.tls demands TLS, which the source does not offer")),
        };
        self.is_greeted = true;
        self.client.send(&greeting.for_client(self.gate.tls.cert_file.is_some())).await?;

        let packet = self.read_hello().await?;
        let hello = Hello::parse(&packet).map_err(malformed)?;
        let credentials = Credentials::at_login(hello, &packet[Hello::BYTES..]).map_err(malformed)?;
        let user = self.gate.admit(credentials.user)?;
        self.stand_in = None;
        if encrypts {
            self.encrypt_source(hello, endpoint).await?;
        }
        let mut identity = Identity { user, connection_id: greeting.connection_id, hello, nonce: greeting.nonce };
        let is_accepted = self.authenticate(&hello.for_source(encrypts), &credentials, &mut identity.nonce).await?;
        if is_accepted && hello.wants_compression() {
            self.client.compress();
        }
        Ok(is_accepted.then_some(identity))
    }

    /// Relays `COM_CHANGE_USER`, whose code is `command`. If the source refuses, the old user stays.
    pub async fn change_user(&mut self, command: u8, rest: &[u8], identity: &mut Identity) -> Result<()> {
        let credentials = Credentials::at_change(identity.hello, rest).map_err(malformed)?;
        let user = self.gate.admit(credentials.user)?;
        self.source.begin_command();
        if self.authenticate(&[command], &credentials, &mut identity.nonce).await? {
            identity.user = user;
        }
        Ok(())
    }

    /// Ends an unfinished login as a failed one. The source blocks a host after `max_connect_errors`
    /// broken handshakes, so a TCP health check on this port would otherwise lock fkrelay out.
    pub async fn abandon(&mut self) -> Result<()> {
        let Some(packet) = self.stand_in.take() else { return Ok(()) };
        fail_login(self.source, packet).await
    }

    async fn read_hello(&mut self) -> Result<Vec<u8>> {
        let packet = self.client.read(MAX_PACKET_BYTES).await?;
        match (Hello::parse(&packet).map_err(malformed)?.wants_tls(), self.gate.acceptor()?) {
            (true, Some(acceptor)) => {
                self.client.encrypt(|plain| async { acceptor.accept(plain).await.map_err(lost) }).await?;
                self.client.read(MAX_PACKET_BYTES).await
            }
            (true, None) => Err(refusal(code::BAD_HANDSHAKE, "TLS is not set up on this port")),
            (false, _) if self.gate.tls.required => {
                metrics::count_refusal("tls");
                Err(refusal(code::ACCESS_DENIED, "connections without TLS are refused, as serve.tls.required is set"))
            }
            (false, _) => Ok(packet),
        }
    }

    async fn encrypt_source(&mut self, hello: Hello, endpoint: &Endpoint) -> Result<()> {
        let failed = |cause: &str| refusal(code::BAD_HANDSHAKE, format!("TLS to the source failed: {cause}"));
        let (settings, held) = (endpoint.tls.clone(), Arc::clone(&self.gate.connector));
        let connector = blocking(move || held.get(&[settings.ca_file.as_deref()], || tls::connector(&settings))).await;
        let connector = connector.map_err(|error| failed(error.cause()))?;
        self.source.send(&hello.for_source(true)).await?;
        self.source
            .encrypt(|plain| async {
                connector.connect(&endpoint.host, plain).await.map_err(|error| failed(&error.to_string()))
            })
            .await
    }

    /// Sends `opening` and the credentials, and relays what follows. Returns the source's verdict.
    async fn authenticate(
        &mut self,
        opening: &[u8],
        credentials: &Credentials<'_>,
        nonce: &mut Vec<u8>,
    ) -> Result<bool> {
        let legs_differ = self.client.is_encrypted != self.source.is_encrypted;
        let mut plugin = credentials.plugin().to_vec();
        let may_be_password = plugin == SHA256 || CLEAR_TEXT_PLUGINS.contains(&&plugin[..]);
        let sent = if legs_differ && may_be_password { credentials.withheld() } else { credentials.bytes.to_vec() };
        self.source.send(&[opening, &sent].concat()).await?;
        for _ in 0..MAX_ROUNDS {
            self.stand_in = None;
            let packet = self.source.read(MAX_PACKET_BYTES).await?;
            if let Some(&verdict @ (OK | ERR)) = packet.first() {
                if verdict == ERR {
                    metrics::count_refusal("source");
                }
                return self.client.send(&packet).await.map(|()| verdict == OK);
            }
            if plugin == CACHING_SHA2 && packet == PASSWORD_IS_CACHED {
                self.client.outbox.push(&[&packet]);
                continue;
            }
            self.stand_in = Some(Vec::new());
            let switch = AuthSwitch::parse(&packet);
            if let Some(switch) = &switch {
                (plugin, *nonce) = (switch.plugin.to_vec(), switch.nonce.to_vec());
                self.check_exposure(&plugin)?;
            }
            self.client.send(&packet).await?;
            let mut reply = self.client.read(MAX_PACKET_BYTES).await?;
            let key_request = match &plugin[..] {
                CACHING_SHA2 if packet == PASSWORD_IS_NEEDED => Some(2),
                SHA256 if switch.is_some() => Some(1),
                _ => None,
            };
            if let Some(key_request) = key_request.filter(|_| legs_differ) {
                reply = self.convert_password(reply, key_request, nonce).await?;
            }
            self.source.send(&reply).await?;
        }
        Err(refusal(code::BAD_HANDSHAKE, "the login takes too many steps"))
    }

    fn check_exposure(&self, plugin: &[u8]) -> Result<()> {
        let is_exposed = self.client.is_encrypted && !self.source.is_encrypted && !self.source.is_loopback();
        if is_exposed && CLEAR_TEXT_PLUGINS.contains(&plugin) {
            return Err(refusal(code::ACCESS_DENIED, "this account's password would reach the source without TLS"));
        }
        Ok(())
    }

    /// A password travels plain inside TLS, and under RSA outside it. Here only one leg has TLS.
    async fn convert_password(&mut self, mut reply: Vec<u8>, key_request: u8, nonce: &[u8]) -> Result<Vec<u8>> {
        let asks_for_key = reply == [key_request];
        if matches!(reply[..], [] | [0]) || (asks_for_key && self.client.is_encrypted) {
            return Ok(reply);
        }
        if self.client.is_encrypted {
            self.source.send(&[key_request]).await?;
            let key = self.source.read(MAX_PACKET_BYTES).await?;
            return password::seal(&reply, nonce, key.get(1..).unwrap_or_default());
        }
        let key = self.gate.exchange_key.get_or_try_init(|| blocking(ExchangeKey::generate)).await?;
        if asks_for_key {
            self.client.send(&[&[MORE_DATA], &key.public_pem[..]].concat()).await?;
            reply = self.client.read(MAX_PACKET_BYTES).await?;
        }
        key.open(&reply, nonce)
    }
}
