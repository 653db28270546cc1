//! SASL over TLS, OAUTHBEARER, client certificates, and the grants that `docs/kafka.md` lists.

use std::fs;
use std::path::Path;
use std::process::Command;

use fkrelay::internals::base::Kind;
use tempfile::TempDir;

use super::broker::{Broker, java};
use super::registries::start_stand_in;
use super::{TEAMS, assert_exactly_once, values, wait_for_record};
use crate::harness::{Brand, Relay, Server, assert_replays, free_port, project_file, run};

/// Writes a self-signed `NAME.crt` for the loopback address, and `NAME.pem` with its key too.
pub fn make_certificate(folder: &Path, name: &str) {
    let request =
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -addext subjectAltName=IP:127.0.0.1";
    let files = format!("-subj /CN={name} -keyout {name}.key -out {name}.crt");
    run(Command::new("openssl").args(request.split(' ')).args(files.split(' ')).current_dir(folder));
    let both = ["key", "crt"].map(|kind| fs::read(folder.join(format!("{name}.{kind}"))).unwrap());
    fs::write(folder.join(format!("{name}.pem")), both.concat()).unwrap();
}

/// Returns it with the port of its listener for SASL over TLS.
fn start_secure_broker(folder: &Path) -> (Broker, u16) {
    let (port, folder) = (free_port(), folder.display());
    let (listener, module) = ("listener.name.sasl_ssl", "org.apache.kafka.common.security");
    let properties = format!(
        "listeners=PLAINTEXT://127.0.0.1:{{port}},CONTROLLER://127.0.0.1:{{controller}},SASL_SSL://127.0.0.1:{port}
        ssl.keystore.type=PEM
        ssl.keystore.location={folder}/broker.pem
        sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512
        {listener}.plain.sasl.jaas.config={module}.plain.PlainLoginModule required user_relay=\"p@ss#word\";
        {listener}.scram-sha-256.sasl.jaas.config={module}.scram.ScramLoginModule required;
        {listener}.scram-sha-512.sasl.jaas.config={module}.scram.ScramLoginModule required;
        authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
        super.users=User:ANONYMOUS"
    );
    let users = ["256", "512"].map(|bits| format!("--add-scram=SCRAM-SHA-{bits}=[name=relay,password=p@ss#word]"));
    let broker = Broker::start_with(&properties, &users.each_ref().map(String::as_str), true);
    let grants = [
        "create topic __fkrelay-cursor.secure",
        "write topic __fkrelay-cursor.secure",
        "read topic __fkrelay-cursor.secure",
        "create topic secure",
        "write topic secure",
    ];
    grant(&broker, &grants);
    (broker, port)
}

fn grant(broker: &Broker, grants: &[&str]) {
    run(java("kafka", true).arg(project_file("integration/peers/GrantAcls.java")).arg(broker.address()).args(grants));
}

#[test]
fn sasl_over_tls_delivers_and_each_refusal_has_its_remedy() {
    let folder = TempDir::new().unwrap();
    ["broker", "stranger"].into_iter().for_each(|name| make_certificate(folder.path(), name));
    let (server, (broker, port)) = (Server::start(Brand::MariaDb), start_secure_broker(folder.path()));
    let mut sql = server.fresh_app();
    sql.run(TEAMS);
    let relay = Relay::new(&server);
    let run_with = |output: &str, authority: &str, sasl: &str, password: &str| {
        let folder = folder.path().display();
        fs::write(format!("{folder}/password"), format!("{password}\n")).unwrap();
        relay.set_config(&format!(
            "[output]\nname = 'secure'\n{output}
            [kafka]\nbrokers = '127.0.0.1:{port}'\nca_file = '{folder}/{authority}.crt'
            sasl = '{sasl}'\nusername = 'relay'\npassword_file = '{folder}/password'"
        ));
        let finished = relay.try_catch_up();
        assert!(!finished.stderr.contains(password), "{}", finished.stderr);
        finished
    };
    run_with("", "broker", "plain", "p@ss#word")
        .stopped_with(Kind::Sink, &["Transactional Id authorization failed", "grant"]);
    grant(&broker, &["write transactional_id fkrelay-secure"]);
    for (id, sasl) in ["plain", "scram-sha-256", "scram-sha-512"].into_iter().enumerate() {
        sql.run(&format!("INSERT INTO team VALUES ({id}, '{sasl}')"));
        run_with("", "broker", sasl, "p@ss#word").succeeded();
        assert_replays(&values(&broker.records("secure.app.")), &mut sql);
    }

    sql.run("INSERT INTO team VALUES (7, 'denied')");
    for sasl in ["plain", "scram-sha-512"] {
        run_with("", "broker", sasl, "wr0ng").stopped_with(Kind::Sink, &["kafka.password"]);
    }
    run_with("", "stranger", "plain", "p@ss#word").stopped_with(Kind::Sink, &["kafka.ca_file"]);
    run_with("", "broker", "plain", "p@ss#word").succeeded();
    assert_exactly_once(&broker, "secure", &mut sql, 4);

    // Without a grant on the group or Read on the tables' topics, a lost directory is made up for as far as it can be.
    fs::remove_dir_all(relay.data_dir()).unwrap();
    let log = run_with("mode = 'changes-only'", "broker", "plain", "p@ss#word");
    log.stopped_with(
        Kind::Sink,
        &["without an election", "grant fkrelay's Kafka user Read on it", "__fkrelay-notice.secure"],
    );
    grant(&broker, &["create topic __fkrelay-notice.secure", "write topic __fkrelay-notice.secure"]);
    grant(&broker, &["read topic secure", "read group fkrelay-secure"]);
    let log = run_with("", "broker", "plain", "p@ss#word").succeeded().stderr;
    assert!(log.contains("2 tables checked") && !log.contains("without an election"), "{log}");
    assert_exactly_once(&broker, "secure", &mut sql, 4);

    // The grants do not cover topics of these names. One table is left out, and the other gets its grant.
    sql.run("INSERT INTO member VALUES (1, NULL, 'left out'); INSERT INTO team VALUES (8, 'granted')");
    let elsewhere = "topic = 'forbidden.{table}'";
    run_with(elsewhere, "broker", "plain", "p@ss#word")
        .stopped_with(Kind::Sink, &["`app`.`member`", "topic forbidden.member", r#"key {"id":1}"#, "exclude_tables"]);
    let without_member = format!("{elsewhere}\nexclude_tables = ['app.member']");
    let run_again = || run_with(&without_member, "broker", "plain", "p@ss#word");
    run_again().stopped_with(Kind::Sink, &["`app`.`team`", r#"key {"id":8}"#, "grant"]);
    // Now the topic can be made and seen, and it is the record that is refused.
    grant(&broker, &["create topic forbidden.team", "describe topic forbidden.team"]);
    run_again().stopped_with(Kind::Sink, &["TopicAuthorizationFailed", "grant"]);
    grant(&broker, &["write topic forbidden.team"]);
    run_again().succeeded();
    sql.run("DROP TABLE member");
    assert_replays(&values(&[broker.records("secure.app."), broker.records("forbidden.")].concat()), &mut sql);
}

#[test]
fn a_client_certificate_and_tokens_that_expire_log_in() {
    let (folder, port, server) = (TempDir::new().unwrap(), free_port(), Server::start(Brand::MariaDb));
    ["broker", "relay", "stranger", "registry"].into_iter().for_each(|name| make_certificate(folder.path(), name));
    let ((provider, [provider_port, _]), folder) = (start_stand_in(folder.path()), folder.path().display());
    provider.lock().login = Some("Basic bWU6c2VzYW1l");
    // The broker ends a session when its token does, so only a client that renews it can go on.
    let listener = "listener.name.sasl_ssl";
    let properties = format!(
        "listeners=PLAINTEXT://127.0.0.1:{{port}},CONTROLLER://127.0.0.1:{{controller}},SASL_SSL://127.0.0.1:{port}
        ssl.keystore.type=PEM\nssl.keystore.location={folder}/broker.pem
        ssl.truststore.type=PEM\nssl.truststore.location={folder}/relay.crt\n{listener}.ssl.client.auth=required
        sasl.enabled.mechanisms=OAUTHBEARER\n{listener}.oauthbearer.connections.max.reauth.ms=60000
        {listener}.oauthbearer.sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule \
        required unsecuredLoginStringClaim_sub=\"broker\";
        {listener}.oauthbearer.sasl.server.callback.handler.class=ClusterValidator"
    );
    let (broker, mut sql, relay) =
        (Broker::start_with_plugin(&properties, "ClusterValidator.java"), server.fresh_app(), Relay::new(&server));
    sql.run(TEAMS);
    let configure = |identity: &str, secret: &str| {
        relay.set_config(&format!(
            "output.name = 'oidc'\noutput.debezium.heartbeat = '200ms'\n[kafka]\nbrokers = '127.0.0.1:{port}'\nca_file = '{folder}/broker.crt'
            certificate_file = '{folder}/{identity}.crt'\nkey_file = '{folder}/{identity}.key'
            sasl = 'oauthbearer'\nusername = 'me'\npassword = '{secret}'
            token_url = 'http://127.0.0.1:{provider_port}/token'\ntoken_scope = 'kafka'
            token_extensions = ['logicalCluster=lkc-1', 'identityPoolId=pool-2']"
        ));
    };
    configure("relay", "barley");
    relay.try_catch_up().stopped_with(Kind::Sink, &["invalid_client", "kafka.password"]);
    configure("stranger", "sesame");
    relay.try_catch_up().stopped_with(Kind::Sink, &["kafka.certificate_file"]);
    configure("relay", "sesame");
    sql.run("INSERT INTO team VALUES (1, 'first')");
    let mut running = relay.start(&[]);
    wait_for_record(&mut running, &broker, "oidc.app.", "first");
    let given = provider.lock().tokens;
    running.wait_until("the first token to be long gone", |_| provider.lock().tokens > given + 2);
    // A token that is due for renewal is still good while its provider is away.
    provider.lock().token_life = Some(40);
    let given = provider.lock().tokens;
    running.wait_until("a longer token", |_| provider.lock().tokens > given);
    provider.lock().is_issuer_away = true;
    running.wait_for_log("keeping the token");
    sql.run("INSERT INTO member VALUES (1, 1, 'later')");
    wait_for_record(&mut running, &broker, "oidc.app.", "later");
    running.terminate().succeeded();
    provider.lock().is_issuer_away = false;
    sql.run("DELETE FROM team");
    relay.catch_up();
    assert_exactly_once(&broker, "oidc", &mut sql, 4);
}

#[test]
fn a_password_and_an_authority_are_rotated_while_the_sink_runs() {
    let folder = TempDir::new().unwrap();
    make_certificate(folder.path(), "broker");
    let (server, (mut broker, port)) = (Server::start(Brand::MariaDb), start_secure_broker(folder.path()));
    grant(&broker, &["write transactional_id fkrelay-secure"]);
    let (mut sql, file) = (server.fresh_app(), |name: &str| folder.path().join(name));
    sql.run(&format!("{TEAMS}; INSERT INTO team VALUES (1, 'earlier')"));
    fs::write(file("password"), "p@ss#word").unwrap();
    fs::copy(file("broker.crt"), file("trusted.crt")).unwrap();
    let relay = Relay::with_config(
        &server,
        &format!(
            "output.name = 'secure'\n[kafka]\nbrokers = '127.0.0.1:{port}'\nca_file = {:?}\nsasl = 'plain'\nusername = 'relay'\npassword_file = {:?}",
            file("trusted.crt"),
            file("password")
        ),
    );
    let mut running = relay.start(&[]);
    wait_for_record(&mut running, &broker, "secure.app.", "earlier");

    broker.kill();
    make_certificate(folder.path(), "broker");
    let module = "org.apache.kafka.common.security.plain.PlainLoginModule";
    broker.add_properties(&format!(
        "listener.name.sasl_ssl.plain.sasl.jaas.config={module} required user_relay=\"renewed\";"
    ));
    broker.start_again();
    sql.run("INSERT INTO team VALUES (2, 'later')");
    running.wait_for_log("certificate");
    fs::copy(file("broker.crt"), file("trusted.crt")).unwrap();
    running.wait_for_log("uthentication");
    fs::write(file("password"), "renewed").unwrap();
    wait_for_record(&mut running, &broker, "secure.app.", "later");
    assert_exactly_once(&broker, "secure", &mut sql, 2);
}
