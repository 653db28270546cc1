//! Work that is larger than the memory budget. `CASCADE_ROWS` and `TRANSACTION_MIB` scale it up.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::fixtures::teams;
use crate::harness::{Brand, Relay, Server, scale};

const ROOMY: &[&str] = &["--innodb-buffer-pool-size=2G", "--innodb-log-file-size=512M"];

/// Reads the stream until `rows` changes of kind `op` have come, and returns the peak resident MiB.
fn peak_memory_for(relay: &Relay, op: &str, rows: u64) -> u64 {
    let mut process = relay.command("run").stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut output = BufReader::with_capacity(1 << 20, process.stdout.take().unwrap());
    let (wanted, mut line, mut seen) = (format!(r#""op":"{op}""#), String::new(), 0);
    while seen < rows {
        line.clear();
        assert!(output.read_line(&mut line).unwrap() > 0, "the stream ended after {seen} of {rows} rows");
        seen += u64::from(line[line.len().saturating_sub(400)..].contains(&wanted));
    }
    // This waits for the shadow's checkpoint too, and proves it right.
    let verified = std::thread::scope(|scope| {
        scope.spawn(move || std::io::copy(&mut output, &mut std::io::sink()));
        let verified = relay.command("verify").output().unwrap();
        let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
        process.kill().unwrap();
        process.wait().unwrap();
        verified.status.success().then_some(status)
    });
    let status = verified.expect("the shadow differs from the source");
    let kib: u64 =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok()).unwrap();
    println!("{rows} rows of op {op}: {} MiB resident at the peak", kib >> 10);
    kib >> 10
}

/// The long runs use the default budget, and CI the smallest, so that it spills too.
fn relay_and_limit(server: &Server, variable: &str) -> (Relay, u64) {
    if std::env::var_os(variable).is_some() {
        (Relay::new(server), 512)
    } else {
        (Relay::with_config(server, "memory = '64MiB'"), 160)
    }
}

#[test]
fn one_delete_that_cascades_to_many_rows_stays_within_the_budget() {
    let rows = scale("CASCADE_ROWS", 150_000);
    let server = Server::start_with(Brand::MariaDb, ROOMY);
    let mut sql = teams(&server);
    let (relay, limit) = relay_and_limit(&server, "CASCADE_ROWS");
    relay.catch_up();
    sql.run(&format!(
        "INSERT INTO member SELECT 10 + seq, 3, MD5(seq) FROM seq_1_to_{rows}; DELETE FROM team WHERE id = 3"
    ));
    assert!(peak_memory_for(&relay, "d", rows + 2) < limit);
}

#[test]
fn one_huge_transaction_stays_within_the_budget() {
    let rows = scale("TRANSACTION_MIB", 200) * 64;
    let server = Server::start_with(Brand::MariaDb, ROOMY);
    let mut sql = teams(&server);
    sql.run("CREATE TABLE photo (id INT PRIMARY KEY, team INT, body BLOB, FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE)");
    let (relay, limit) = relay_and_limit(&server, "TRANSACTION_MIB");
    relay.catch_up();
    sql.run(&format!("INSERT INTO photo SELECT seq, 1 + seq % 3, REPEAT(MD5(seq), 512) FROM seq_1_to_{rows}"));
    assert!(peak_memory_for(&relay, "c", rows) < limit);
}
