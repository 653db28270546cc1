//! MSK's IAM login, against a broker that has AWS's own signer check each token.

use std::process::Command;

use fkrelay::internals::base::Kind;
use tempfile::TempDir;

use super::broker::Broker;
use super::registries::start_stand_in;
use super::security::make_certificate;
use super::{TEAMS, assert_exactly_once, wait_for_record};
use crate::harness::{Brand, Relay, Running, Server, free_port, project_file, tool};

/// AWS's SDK finds nothing but `variables`, and asks no metadata service.
fn command(relay: &Relay, variables: &[(&str, &str)]) -> Command {
    let mut command = relay.command("run");
    command.env_clear().env("HOME", relay.home()).env("AWS_EC2_METADATA_DISABLED", "true");
    command.envs(variables.iter().copied());
    command
}

#[test]
fn msk_iam_logs_in_while_credentials_rotate() {
    let (folder, port, server) = (TempDir::new().unwrap(), free_port(), Server::start(Brand::MariaDb));
    ["broker", "registry"].into_iter().for_each(|name| make_certificate(folder.path(), name));
    let ((aws, [aws_port, _]), folder) = (start_stand_in(folder.path()), folder.path().display());
    let (python, checker) = (tool("python/bin/python"), project_file("integration/peers/check_msk_token.py"));
    let listener = "listener.name.sasl_ssl.oauthbearer";
    let properties = format!(
        "listeners=PLAINTEXT://127.0.0.1:{{port}},CONTROLLER://127.0.0.1:{{controller}},SASL_SSL://127.0.0.1:{port}
        ssl.keystore.type=PEM\nssl.keystore.location={folder}/broker.pem
        sasl.enabled.mechanisms=OAUTHBEARER\n{listener}.connections.max.reauth.ms=60000
        {listener}.sasl.server.callback.handler.class=MskLogins
        {listener}.sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required \
        unsecuredLoginStringClaim_sub=\"broker\" python={python:?} checker={checker:?} region=\"eu-west-1\";"
    );
    let (broker, mut sql) = (Broker::start_with_plugin(&properties, "MskLogins.java"), server.fresh_app());
    sql.run(TEAMS);
    sql.run("INSERT INTO team VALUES (1, 'first')");
    let relay = Relay::with_config(
        &server,
        &format!(
            "output.name = 'msk'\noutput.debezium.heartbeat = '200ms'\nops.log_level = 'debug'
            [kafka]\nbrokers = '127.0.0.1:{port}'\nca_file = '{folder}/broker.crt'
            sasl = 'msk-iam'\naws_region = 'eu-west-1'"
        ),
    );
    let catch_up =
        |variables: &[(&str, &str)]| Running::start(command(&relay, variables).arg("--until=caught-up")).wait();
    catch_up(&[]).stopped_with(Kind::Sink, &["AWS gives no credentials", "AWS_PROFILE"]);
    let keys = |secret| {
        [("AWS_ACCESS_KEY_ID", "FIXED"), ("AWS_SECRET_ACCESS_KEY", secret), ("AWS_SESSION_TOKEN", "until/9999999999")]
    };
    catch_up(&keys("wrong")).stopped_with(Kind::Sink, &["Access denied", "IAM policy"]);

    // Each of the container's credentials is another principal, as a pod's are unless its session is named.
    let url = format!("http://127.0.0.1:{aws_port}/credentials");
    aws.lock().is_issuer_away = true;
    let mut running = Running::start(&mut command(&relay, &[("AWS_CONTAINER_CREDENTIALS_FULL_URI", &url)]));
    running.wait_for_log("AWS gives no credentials");
    aws.lock().is_issuer_away = false;
    wait_for_record(&mut running, &broker, "msk.app.", "first");
    running.wait_for_log("Cannot change principals");
    sql.run("INSERT INTO member VALUES (1, 1, 'later')");
    wait_for_record(&mut running, &broker, "msk.app.", "later");
    let log = running.terminate().succeeded().stderr;
    assert!(log.contains("Too many connects") && !log.contains("secret/") && !log.contains("until/"), "{log}");

    sql.run("DELETE FROM team");
    catch_up(&keys("secret/FIXED")).succeeded();
    assert_exactly_once(&broker, "msk", &mut sql, 4);
}
