//! The first line of `fkrelay status`.

use fkrelay::internals::base::Kind;

use crate::harness::{Brand, Relay, Running, STOPS, Server};
use crate::sink::TEAMS;

#[track_caller]
fn wait_for_first_line(relay: &Relay, running: &mut Running, verdict: &str, line: &str) {
    running.wait_until(line, |_| {
        let status = relay.ask("status", &[]);
        status.stdout.starts_with(&format!("{line}\nstate ")) && status.code == Some(0)
    });
    running.wait_until(verdict, |_| {
        let status = relay.status();
        status["verdict"] == verdict && status["summary"] == line
    });
}

#[test]
fn the_first_line_says_whether_all_is_well() {
    let mut server = Server::start(Brand::MariaDb);
    let mut sql = server.fresh_app();
    sql.run(&format!("{TEAMS}; INSERT INTO team (id) VALUES (1); INSERT INTO member (id, team) VALUES (7, 1)"));
    // Healing would mend the difference before `verify` could find it.
    let relay = Relay::with_config(&server, &format!("{STOPS}verify.every = '0s'"));
    let mut lock = server.sql();
    lock.run("LOCK TABLES app.member WRITE");
    let mut running = relay.start(&[]);
    wait_for_first_line(&relay, &mut running, "not_ready", "Not ready yet: fkrelay is taking the first snapshot.");
    lock.run("UNLOCK TABLES");
    wait_for_first_line(&relay, &mut running, "well", "All is well.");

    sql.run("SET sql_log_bin = 0; UPDATE member SET note = 'unlogged'");
    assert_eq!(relay.ask("verify", &[]).code, Some(1));
    let line = "Needs attention: `verify` has found a difference in 1 row.";
    wait_for_first_line(&relay, &mut running, "needs_attention", line);
    relay.ask("verify", &["--repair"]).succeeded();
    wait_for_first_line(&relay, &mut running, "well", "All is well.");

    server.shut_down();
    let line = "Needs attention: fkrelay is not following the source";
    running.wait_until(line, |_| relay.ask("status", &[]).stdout.starts_with(line));
    server.start_again();
    wait_for_first_line(&relay, &mut running, "well", "All is well.");

    server.sql().run("SET binlog_format = STATEMENT; DELETE FROM app.team");
    running.wait().stopped_with(Kind::Unreadable, &[]);
    let text = relay.ask("status", &[]).succeeded().stdout;
    let line = "Needs attention: fkrelay is not running; the part `relay` has failed with code 7.";
    assert_eq!(text.lines().next(), Some(line));
}
