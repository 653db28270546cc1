//! Nobody reads the log who could not read the source's binlog.

use std::process::Command;

use fkrelay::internals::base::Kind;
use fkrelay::internals::protocol::Hello;
use fkrelay::internals::{Connection, Endpoint};

use super::load::Load;
use super::stage::Stage;
use super::wire::{Sent, Wire, assert_refused};
use crate::harness::{Brand, Finished, Running, Server, Sql, run, wait_for, wait_until};
use crate::sink::security::make_certificate;

fn as_user(mut command: Command, user: &str, password: &str, arguments: &[&str]) -> Finished {
    Running::start(command.arg(format!("--user={user}")).arg(format!("--password={password}")).args(arguments)).wait()
}

#[test]
fn only_listed_users_with_the_password_and_the_grant_get_events() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let stage = Stage::new(brand, "[serve]\nusers = ['root', 'reader', 'ungranted', 'bare']");
        stage.source.sql().run(
            "CREATE USER reader IDENTIFIED BY 'right', ungranted IDENTIFIED BY 'right', unlisted IDENTIFIED BY 'right';
             CREATE USER bare, outsider; GRANT REPLICATION SLAVE ON *.* TO reader, unlisted, outsider;
             GRANT SELECT, REPLICATION CLIENT ON *.* TO ungranted",
        );
        let _load = Load::start(&stage.source);
        let read = |user, password| {
            let mut command = stage.program("binlog");
            command.args((brand == Brand::MySql).then_some("--get-server-public-key"));
            as_user(command, user, password, &["--read-from-remote-server", "-v", "fkrelay-bin.000001"])
        };
        assert!(read("reader", "right").succeeded().stdout.contains("### DELETE FROM `app`.`badge`"));
        for (user, password, reason) in [
            ("reader", "wrong", "Access denied for user 'reader'"),
            ("ungranted", "right", "needs REPLICATION SLAVE"),
            ("unlisted", "right", "not in serve.users"),
        ] {
            let refused = read(user, password);
            assert!(refused.code != Some(0) && refused.stderr.contains(reason), "{user}: {}", refused.stderr);
            assert!(!refused.stdout.contains("server id"), "{}", refused.stdout);
        }

        let change_user = |user: &str| {
            let mut wire = Wire::reader(stage.port);
            wire.command(&[b"\x11", user.as_bytes(), b"\0\0\0\x2d\0mysql_native_password\0"].concat());
            wire.finish_login().map(|()| wire)
        };
        assert_refused(change_user("outsider"), 1045, "not in serve.users");
        let first_packet = change_user("bare").unwrap().request("", 4, 0).next_event();
        assert!(first_packet.unwrap_err().cause().contains("needs REPLICATION SLAVE"));
        assert!(change_user("root").unwrap().dump("", 4).unwrap().iter().any(Sent::is_rows));

        let mut bare = Sql::connect(&Endpoint { user: "bare".into(), ..stage.endpoint() });
        assert_eq!(bare.value("SELECT CURRENT_USER()"), "bare@%");
        assert_refused(bare.0.rows("SELECT * FROM app.team"), 1142, "denied");
        assert_refused(bare.0.rows("SHOW MASTER STATUS"), 1227, "denied");
        assert_refused(bare.0.rows("SHOW BINARY LOGS"), 1227, "denied");
        assert!(!format!("{:?}", bare.rows("SHOW STATUS LIKE 'binlog_snapshot_%'")).contains("fkrelay"));
        assert!(!stage.running.as_ref().unwrap().stderr().contains("right"));
    }
}

#[test]
fn mysql_plugins_work_with_tls_on_either_leg_or_both_or_none() {
    let source = Server::start(Brand::MySql);
    let data = source.home().join("data").display().to_string();
    let served = format!("[serve.tls]\ncert_file = '{data}/server-cert.pem'\nkey_file = '{data}/server-key.pem'\n");
    let plugins = ["caching_sha2_password", "sha256_password", "mysql_native_password"];
    let password = "longer than the twenty bytes of a nonce";
    for plugin in plugins {
        source.sql().run(&format!("CREATE USER {plugin} IDENTIFIED WITH {plugin} BY '{password}'"));
    }
    let mut stage = Stage::on(source, "");
    for source_tls in ["mode = 'disabled'".to_owned(), format!("mode = 'verify-ca'\nca_file = '{data}/ca.pem'")] {
        stage.restart_with(&format!("{served}[source.tls]\n{source_tls}"));
        for client_tls in [
            ["--ssl-mode=DISABLED", "--get-server-public-key"],
            ["--ssl-mode=VERIFY_CA", &format!("--ssl-ca={data}/ca.pem")],
        ] {
            // With an empty cache the first login needs the whole password, and the second does not.
            stage.source.sql().run("FLUSH LOCAL PRIVILEGES");
            for (plugin, first_plugin) in
                plugins.into_iter().flat_map(|plugin| [(plugin, plugins[0]), (plugin, plugin)])
            {
                let log_in = |password| {
                    let mut command = stage.program("");
                    command.args(client_tls).arg(format!("--default-auth={first_plugin}"));
                    as_user(
                        command,
                        plugin,
                        password,
                        &["-Ne", "SELECT CURRENT_USER(); SHOW STATUS LIKE 'Ssl_version'"],
                    )
                };
                let refused = log_in("wrong");
                assert!(refused.stderr.contains("ERROR 1045"), "{plugin} {client_tls:?}: {}", refused.stderr);
                let output = log_in(password).succeeded().stdout;
                assert!(output.starts_with(plugin));
                assert_eq!(output.contains("TLSv1"), source_tls.contains("verify"), "{output}");
            }
        }
    }

    stage.restart_with(&format!("{served}required = true"));
    assert_refused(Connection::open(&stage.endpoint()), 1045, "without TLS");
    stage.app().run("DELETE FROM team WHERE id = 1");
    let over_tls = ["--ssl-mode=REQUIRED", "--read-from-remote-server", "-v", "fkrelay-bin.000001"];
    assert!(run(stage.program("binlog").args(over_tls)).contains("### DELETE FROM `app`.`badge`"));
}

#[test]
fn mariadb_ed25519_works() {
    let stage = Stage::new(Brand::MariaDb, "");
    stage
        .source
        .sql()
        .run("INSTALL SONAME 'auth_ed25519'; CREATE USER ed IDENTIFIED VIA ed25519 USING PASSWORD('right')");
    let log_in = |password| as_user(stage.program(""), "ed", password, &["-Ne", "SELECT CURRENT_USER()"]);
    assert_eq!(log_in("right").succeeded().stdout, "ed@%\n");
    assert!(log_in("wrong").stderr.contains("ERROR 1045"));
}

#[test]
fn logins_are_limited_in_number_time_and_size() {
    let mut stage = Stage::new(Brand::MariaDb, "[serve]\nmax_connections = 2");
    let held = [Wire::reader(stage.port), Wire::reader(stage.port)];
    assert_refused(Wire::connect(stage.port), 1040, "serve.max_connections");
    drop(held);
    let port = stage.port;
    let connect = || wait_for("a free place", || Wire::connect(port).ok());

    let mut oversized = connect();
    oversized.send_announcing(1 << 20, &[]);
    assert_refused(oversized.read(), 1153, "too large");
    for garbage in [&b"GET / HTTP/1.0"[..], &Hello::passwordless("root")[..34], &[0; 40]] {
        let mut wire = connect();
        wire.send(garbage);
        assert_refused(wire.read(), 1043, "bad handshake");
    }

    stage.restart_with("[serve]\nlogin_timeout = '1s'");
    assert_eq!(connect().read().unwrap_err().server_code(), None);

    // A health check ends as a failed login, and not as the broken handshake that gets a host blocked.
    let denials = || stage.source.sql().rows("SHOW GLOBAL STATUS LIKE 'Access_denied_errors'").remove(0).remove(1);
    let before = denials();
    drop(connect());
    wait_until("the source to refuse", || denials() != before);
}

#[test]
fn wrong_settings_stop_before_the_snapshot() {
    let mut stage = Stage::new(Brand::MariaDb, "");
    stage.stop();
    let not_pem = stage.relay.home().join("fkrelay.toml").display().to_string();
    for (listen, config, mention) in [
        ("0.0.0.0:0", String::new(), "serve.users"),
        ("127.0.0.1", String::new(), "not an address"),
        (&format!("127.0.0.1:{}", stage.source.port), String::new(), "cannot listen"),
        ("0", "[serve.tls]\nrequired = true".into(), "serve.tls.cert_file"),
        ("0", format!("[serve.tls]\ncert_file = '{not_pem}'\nkey_file = '{not_pem}'"), "a PEM certificate"),
    ] {
        stage.relay.set_config(&config);
        stage.relay.start(&["--listen", listen]).wait().stopped_with(Kind::Config, &[mention]);
    }
}

#[test]
fn a_new_certificate_is_served_without_a_restart() {
    let folder = tempfile::TempDir::new().unwrap();
    let file = |kind: &str| folder.path().join(format!("port.{kind}")).display().to_string();
    make_certificate(folder.path(), "port");
    let stage = Stage::new(
        Brand::MariaDb,
        &format!("[serve.tls]\ncert_file = '{}'\nkey_file = '{}'", file("crt"), file("key")),
    );
    for _ in 0..2 {
        run(stage.program("").args(["--ssl-verify-server-cert", "--ssl-ca", &file("crt"), "-e", "SELECT 1"]));
        make_certificate(folder.path(), "port");
    }
}
