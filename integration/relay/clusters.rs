//! Sources that apply another server's writes: Galera nodes, and replicas.

use std::process::Command;

use fkrelay::internals::base::Kind;

use super::fixtures::{teams, wait_for_change};
use crate::harness::{Brand, Relay, Server, assert_replays, free_port, run, wait_until};

/// Two nodes with one `server_id`.
fn galera_pair(flags: &[&str]) -> [Server; 2] {
    let ports = [free_port(), free_port()];
    let flags_of = |node: usize| {
        let peer = if node == 0 { String::new() } else { format!("127.0.0.1:{}", ports[0]) };
        let own = [
            format!("--wsrep-cluster-address=gcomm://{peer}"),
            format!("--wsrep-sst-receive-address=127.0.0.1:{}", free_port()),
            format!(
                "--wsrep-provider-options=gmcast.listen_addr=tcp://127.0.0.1:{};ist.recv_addr=127.0.0.1:{};gcache.size=4M",
                ports[node],
                free_port()
            ),
        ];
        let common = [
            "--wsrep-on=ON",
            "--wsrep-provider=/usr/lib/galera/libgalera_smm.so",
            "--wsrep-node-address=127.0.0.1",
            "--innodb-autoinc-lock-mode=2",
        ];
        common.iter().chain(flags).map(|flag| flag.to_string()).chain(own).collect::<Vec<_>>()
    };
    [0, 1].map(|node| {
        let mut server = Server::start(Brand::MariaDb);
        server.shut_down();
        // Under root, the rsync that receives the first node's files runs as nobody.
        run(Command::new("chmod").args(["-R", "a+rwX"]).arg(server.home()));
        server.flags = flags_of(node);
        server.start_again();
        wait_until("the node", || server.sql().0.execute("SELECT 1 FROM mysql.db").is_ok());
        server
    })
}

#[test]
fn a_galera_cluster_is_followed_from_one_node_to_the_other() {
    let [mut first, second] = galera_pair(&["--log-slave-updates", "--wsrep-gtid-mode=ON", "--wsrep-gtid-domain-id=7"]);
    let (mut sql, mut other) = (teams(&first), second.sql());
    other.run("SET wsrep_sync_wait = 15; USE app; FLUSH LOCAL BINARY LOGS");
    let relay = Relay::with_config(&first, &format!("source.failover = ['127.0.0.1:{}']", second.port));
    let mut running = relay.start(&[]);
    running.wait_until_following();
    other.run("DELETE FROM team WHERE id = 1");
    wait_for_change(&mut running, "d team 1");
    sql.run("UPDATE team SET id = 5 WHERE id = 2");
    first.shut_down();
    other.run("DELETE FROM team WHERE id = 5");
    wait_for_change(&mut running, "d team 5");
    let mut events = running.terminate().succeeded().events();
    other.run("DELETE FROM team WHERE id = 3");
    events.extend(relay.catch_up());
    assert_replays(&events, &mut other);
}

#[test]
fn galera_nodes_that_log_or_number_by_themselves_are_refused() {
    let [first, mut second] = galera_pair(&["--log-slave-updates"]);
    teams(&first);
    let mut relay = Relay::new(&first);
    relay.catch_up();
    second.sql().run("SET wsrep_sync_wait = 15; DELETE FROM app.team");
    relay.source = second.url();
    relay.try_catch_up().stopped_with(Kind::WrongSource, &["wsrep_gtid_mode"]);

    second.shut_down();
    second.flags.retain(|flag| flag != "--log-slave-updates");
    second.start_again();
    wait_until("the node", || second.sql().0.execute("SELECT 1 FROM mysql.db").is_ok());
    let report = relay.check().stopped_with(Kind::Source, &[]).stdout;
    assert!(report.contains("OFF on a Galera node"), "{report}");
}

#[test]
fn a_replica_serves_as_the_source() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let primary = Server::start(brand);
        let replica = Server::start_with(brand, &["--server-id=2", "--log-slave-updates", "--read-only"]);
        replica.replicate(&primary);
        let mut sql = teams(&primary);
        replica.catch_up_with(&primary);
        let relay = Relay::new(&replica);
        let mut events = relay.catch_up();
        sql.run(
            "UPDATE team SET id = 5 WHERE id = 2; DELETE FROM team WHERE id = 1;
             SET foreign_key_checks = 0; DELETE FROM team WHERE id = 3; SET foreign_key_checks = 1; DELETE FROM team",
        );
        replica.catch_up_with(&primary);
        events.extend(relay.catch_up());
        assert_replays(&events, &mut replica.sql());
    }
}
