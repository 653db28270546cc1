//! Imported filters, masks and keys, held against what the real programs make of the same settings.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use super::broker::Broker;
use super::peers::{Peer, Target};
use crate::harness::{Brand, Relay, Server, Sql, fkrelay, run, wait_until};

const TABLES: [&str; 13] = [
    "shop.item",
    "shop.Item",
    "shop.item_2",
    "shop.größe",
    "shop.secrets",
    "shop.tokens",
    "shop.log",
    "shop.catalog",
    "shop2.item",
    "payroll.item",
    "pay.item",
    "hr.item",
    "shop.last",
];

fn create_tables(server: &Server) -> Sql {
    let mut sql = server.fresh_app();
    for (database, table) in TABLES.iter().filter_map(|name| name.split_once('.')) {
        sql.run(&format!(
            "CREATE DATABASE IF NOT EXISTS {database};
             CREATE TABLE {database}.{table} (id INT PRIMARY KEY, tenant INT, code VARCHAR(9), pass INT, passenger INT, flag TINYINT(1))"
        ));
    }
    sql
}

/// A relay with the config that `import` gives, but which publishes from now on.
fn imported(server: &Server, program: &str, settings: &str) -> Relay {
    let relay = Relay::new(server);
    let file = relay.home().join("theirs.properties");
    fs::write(&file, settings).unwrap();
    relay.set_config(&run(fkrelay().args(["import", program]).arg(file)).replace("take-over", "changes-only"));
    relay.catch_up();
    relay
}

/// Writes a row to each table. Each program's topics begin with its prefix, and both must get the same keys and rows.
fn compare(sql: &mut Sql, broker: &Broker, (relay, ours): (&Relay, &str), (peer, theirs): (&mut Peer, &str)) -> usize {
    sql.run("ALTER TABLE shop.last ADD active BOOLEAN DEFAULT TRUE");
    TABLES.iter().for_each(|table| {
        sql.run(&format!("INSERT INTO {table} (id, tenant, code, pass, passenger, flag) VALUES (1, 5, 'c', 6, 7, 1)"))
    });
    relay.catch_up();
    let rows = |prefix: &str| {
        let described = broker.records(prefix).into_iter().map(|record| {
            let value = record.json();
            let row = value.get("after").or(value.get("data")).unwrap_or(&Value::Null);
            json!([record.topic[prefix.len()..], record.key, row]).to_string()
        });
        BTreeSet::from_iter(described)
    };
    peer.process.wait_until("the last row", |_| rows(theirs).iter().any(|row| row.contains("last")));
    assert_eq!(rows(ours), rows(theirs));
    rows(ours).len()
}

#[test]
fn debeziums_filters_masks_keys_and_booleans_are_carried_over() {
    let broker = Broker::shared();
    let settings = [
        "database.exclude.list=^payroll$,h.\ntable.exclude.list=shop.(secrets|tokens),^shop.log$
         message.key.columns=shop.item:tenant;shop.item.*:id;shop2.(.*):region;pay.*:pass.*,code\ncolumn.exclude.list=shop.catalog.id,.*.pass",
        "database.include.list=^shop$|^pay$\ntable.include.list=.*\\\\.ITEM,shop\\\\.\\\\w{5},shop.last
         message.key.columns=shop.last:code\ncolumn.mask.with.3.chars=.*code\ncolumn.include.list=.*\\\\.(tenant|code|active)",
    ];
    for (at, (settings, count)) in settings.into_iter().zip([8, 4]).enumerate() {
        let server = Server::start(Brand::MariaDb);
        let mut sql = create_tables(&server);
        let settings = format!("{settings}\ninclude.schema.changes=false\nsnapshot.mode=no_data\n");
        let json = "org.apache.kafka.connect.json.JsonConverter";
        let own = format!(
            "{settings}database.hostname=h\ntopic.prefix=ours{at}\nproducer.override.bootstrap.servers={}
             key.converter={json}\nvalue.converter={json}\nkey.converter.schemas.enable=false\nvalue.converter.schemas.enable=false",
            broker.address()
        );
        let relay = imported(&server, "debezium", &own);
        sql.run("FLUSH BINARY LOGS");
        let dumps = "SELECT COUNT(*) FROM information_schema.processlist WHERE command = 'Binlog Dump'";
        wait_until("fkrelay's dump to end", || sql.value(dumps) == "0");
        let theirs = format!("{settings}topic.prefix=theirs{at}");
        let mut peer = Peer::debezium(Brand::MariaDb, server.port, Target::Kafka(&broker), &theirs, true);
        peer.process.wait_until("Debezium to follow", |_| sql.value(dumps) != "0");
        assert_eq!(
            compare(&mut sql, &broker, (&relay, &format!("ours{at}.")), (&mut peer, &format!("theirs{at}."))),
            count
        );
    }
}

#[test]
fn maxwells_filters_are_carried_over() {
    let broker = Broker::shared();
    let settings = [
        (
            "exclude: shop./^secrets$|^tok/, exclude: /^hr$|^pay$/.*, exclude: shop.Item, exclude: *./log|^gr/",
            "/pass/,id",
        ),
        (
            "exclude: *.*, include: /^sho/./^item|last/, include: 'pay.*'.item, exclude: shop./\\w_\\d/",
            "/^pass.*|flag$/,Code",
        ),
    ];
    for (at, ((filter, columns), count)) in settings.into_iter().zip([5, 5]).enumerate() {
        let server = Server::start(Brand::MariaDb);
        let mut sql = create_tables(&server);
        let own = format!(
            "host=h\nproducer=kafka\nkafka.bootstrap.servers={}\nclient_id=c{at}\nkafka_topic=mine{at}.%{{database}}.%{{table}}
             filter={}\nexclude_columns={columns}",
            broker.address(),
            filter.replace('\\', r"\\")
        );
        let relay = imported(&server, "maxwell", &own);
        let flags = [
            format!("--filter={filter}, exclude: maxwell.*"),
            format!("--exclude_columns={columns}"),
            format!("--kafka_topic=its{at}.%{{database}}.%{{table}}"),
        ];
        let mut peer =
            Peer::maxwell(&server, server.port, Target::Kafka(&broker), &flags.each_ref().map(String::as_str), true);
        assert_eq!(
            compare(&mut sql, &broker, (&relay, &format!("mine{at}.")), (&mut peer, &format!("its{at}."))),
            count
        );
    }
}
