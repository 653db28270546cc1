//! Replicas that filter, and servers that could write to the tables too.

use fkrelay::internals::base::Kind;

use super::twins::Twins;
use crate::harness::{Brand, Running, Server, free_port, wait_until};

const WIDER: &str = "MODIFY n BIGINT";

#[test]
fn a_replica_that_filters_goes_on() {
    for filter in ["--replicate-do-db=app", "--replicate-wild-do-table=app.%"] {
        let mut twins = Twins::start(Brand::MySql, &[]);
        let replica = Server::start_with(Brand::MySql, &["--server-id=2", filter]);
        replica.replicate(&twins.server);
        let named = format!("--replica={}", replica.url());
        let table = |check: &str| {
            format!("CREATE TABLE t (id INT PRIMARY KEY, n INT, {check} CHECK (n > 0)); INSERT INTO t VALUES (1, 1)")
        };
        let assert_follows = |twins: &Twins| {
            twins.both("UPDATE t SET n = n + 1");
            replica.catch_up_with(&twins.server);
            assert_eq!(replica.sql().rows("SELECT * FROM app.t"), twins.sql("app").rows("SELECT * FROM t"));
        };

        twins.create(&table(""));
        twins.assert_as_alter(WIDER, &[]);
        assert_follows(&twins);

        twins.create(&table("CONSTRAINT positive"));
        twins
            .migrate(WIDER, &["--only-named-replicas"])
            .stopped_with(Kind::Source, &["a database of its own", "--replica"]);
        twins.plan(WIDER).stopped_with(Kind::Source, &["would stop: it applies `app`.`t`"]);
        twins.migrate(WIDER, &[&named]).stopped_with(Kind::Source, &["would stop: it applies `app`.`t`"]);
        twins.assert_as_alter("ADD more INT", &[]);
        assert_follows(&twins);
    }
}

#[test]
fn a_replica_without_filters_can_be_named_or_vouched_for() {
    let mut twins = Twins::start(Brand::MySql, &[]);
    let replica = Server::start_with(Brand::MySql, &["--server-id=2"]);
    replica.replicate(&twins.server);
    twins.create(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, CONSTRAINT positive CHECK (n > 0)); INSERT INTO t VALUES (1, 1)",
    );
    twins.assert_as_alter(WIDER, &[&format!("--replica={}", replica.url())]);
    twins.assert_as_alter("MODIFY id BIGINT", &["--only-named-replicas", "--replicas-unfiltered"]);
    replica.catch_up_with(&twins.server);
    assert_eq!(replica.sql().rows("SHOW CREATE TABLE app.t"), twins.server.sql().rows("SHOW CREATE TABLE app.t"));
}

#[test]
fn a_server_that_this_one_replicates_from_must_be_read_only() {
    for brand in [Brand::MariaDb, Brand::MySql] {
        let mut twins = Twins::start(brand, &["--log-slave-updates"]);
        let other = Server::start_with(brand, &["--server-id=2", "--log-slave-updates"]);
        other.replicate(&twins.server);
        twins.create("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 1)");
        let (named, cause) =
            (format!("--replica={}", other.url()), format!("replicates from 127.0.0.1:{}", other.port));
        let migration = twins.start_postponed(WIDER, &[]);
        twins.server.replicate(&other);
        twins.relay.release();
        migration.wait().stopped_with(Kind::Source, &[&cause]);
        twins.migrate(WIDER, &[&named]).stopped_with(Kind::Source, &[&cause]);
        other.sql().run("SET GLOBAL read_only = ON");
        twins.assert_as_alter(WIDER, &[&named]);
    }
}

#[test]
fn a_group_of_primaries_is_refused_on_mysql_8_4() {
    let address = format!("--group-replication-local-address=127.0.0.1:{}", free_port());
    let mut twins = Twins::start(
        Brand::MySql84,
        &[
            "--performance-schema=ON",
            "--report-host=127.0.0.1",
            "--plugin-load-add=group_replication.so",
            "--group-replication-group-name=aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa",
            "--group-replication-start-on-boot=OFF",
            "--group-replication-bootstrap-group=ON",
            "--group-replication-single-primary-mode=OFF",
            "--group-replication-ip-allowlist=127.0.0.1",
            &address,
        ],
    );
    twins.create("CREATE TABLE t (id INT PRIMARY KEY, n INT)");
    twins.plan(WIDER).succeeded();
    twins.server.sql().run("START GROUP_REPLICATION");
    wait_until("the group", || twins.server.sql().value("SELECT @@read_only") == "0");
    Running::start(&mut twins.command(WIDER, &[])).wait().stopped_with(Kind::Source, &["several primaries"]);
}
