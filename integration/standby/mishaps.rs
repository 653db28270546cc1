//! Members that die, freeze or are cut off, at any moment.

use std::time::Duration;

use super::{Load, Member, assert_nothing_repeats, converge, row_records};
use crate::harness::{Brand, Cable, Relay, Running, Server, Sql, free_port, freeze, scale, thaw};
use crate::relay::fixtures::SLOW_SNAPSHOT;
use crate::sink::broker::Broker;
use crate::sink::{TEAMS, kafka_config, wait_for_record};

const NOTES: &str = "CREATE TABLE note (id INT PRIMARY KEY, v INT); INSERT INTO note SELECT seq, 0 FROM seq_1_to_600";

/// Two members, each of which has a cable to the broker and one to the source.
struct Wired {
    members: [Member; 2],
    cables: [[Cable; 2]; 2],
    broker: Broker,
    server: Server,
    sql: Sql,
}

impl Wired {
    fn start() -> Self {
        let (server, cables) = (Server::start(Brand::MariaDb), <[[Cable; 2]; 2]>::default());
        let mut sql = server.fresh_app();
        sql.run(&format!("{TEAMS}; {NOTES}"));
        let [a, b] = [free_port(), free_port()];
        let outer = [cables[0][0].lead_to(a), cables[1][0].lead_to(b)];
        let listeners = format!(
            "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,A:PLAINTEXT,B:PLAINTEXT
             listeners=PLAINTEXT://127.0.0.1:{{port}},CONTROLLER://127.0.0.1:{{controller}},A://127.0.0.1:{a},B://127.0.0.1:{b}
             advertised.listeners=PLAINTEXT://127.0.0.1:{{port}},A://127.0.0.1:{},B://127.0.0.1:{}",
            outer[0], outer[1]
        );
        let broker = Broker::start_with(&listeners, &[], true);
        let members = [0, 1].map(|at| {
            let config =
                format!("verify.every = '2s'\noutput.name = 'wired'\nkafka.brokers = '127.0.0.1:{}'", outer[at]);
            let mut relay = Relay::with_config(&server, &config);
            relay.source = format!("mysql://root@127.0.0.1:{}", cables[at][1].lead_to(server.port));
            let mut member = Member::start(relay);
            if at == 0 {
                member.wait_until_leading()
            } else {
                member.wait_until_ready()
            }
            member
        });
        Self { members, cables, broker, server, sql }
    }

    #[track_caller]
    fn finish(&mut self, load: Load) {
        let written = load.finish();
        converge(&self.broker, "wired", &mut self.sql, &[&self.members[0], &self.members[1]]);
        let logs = String::from_iter(self.members.iter_mut().map(|member| (member.end(false), member.log()).1));
        std::fs::write(concat!(env!("CARGO_TARGET_TMPDIR"), "/members.log"), &logs).unwrap();
        assert_eq!(assert_nothing_repeats(&self.broker, "wired"), written);
        let count = |text| logs.matches(text).count();
        println!(
            "{written} events, each once; {} claims of the lead, {} with tables to check",
            count("publishing to Kafka"),
            count("INFO checking")
        );
    }
}

#[test]
fn the_standby_takes_over_from_a_leader_that_is_frozen_or_cut_off_from_the_source() {
    let mut wired = Wired::start();
    let load = Load::start(&wired.server, 1);
    let [first, second] = &mut wired.members;
    freeze(first.running().id());
    second.wait_until_leading();
    thaw(first.running().id());
    first.wait_until_ready();

    wired.cables[1][1].set_cut(true);
    first.wait_until_leading();
    second.wait_for("lag", |it| it["role"] == "standby" && it["can_take_over"] == false);
    wired.cables[1][1].set_cut(false);
    second.wait_until_ready();
    wired.finish(load);
}

/// `MEMBER_MISHAPS=100` is the long run.
#[test]
fn random_mishaps_of_either_member_leave_each_event_once() {
    let (mut wired, mut random) = (Wired::start(), fastrand::Rng::with_seed(scale("SEED", 1)));
    let load = Load::start(&wired.server, 1);
    for step in 0..scale("MEMBER_MISHAPS", 4) {
        // Half of them fall into a repair.
        if random.bool() {
            let id = random.u32(..600);
            wired.sql.run(&format!("SET sql_log_bin = 0; UPDATE note SET v = {step} + 1 WHERE id > {id}"));
            wired.sql.run(&format!("DELETE FROM note WHERE id = {id}; SET sql_log_bin = 1"));
        }
        std::thread::sleep(Duration::from_millis(random.u64(..2_500)));
        let leader = wired.members.iter().position(|it| it.standing()["role"] == "leader").unwrap_or(0);
        let at = if random.u8(..4) == 0 { 1 - leader } else { leader };
        let (member, cables, mishap) = (&mut wired.members[at], &wired.cables[at], random.usize(..13));
        let pause = Duration::from_millis(random.u64(..9_000));
        println!("step {step}: mishap {mishap} for {pause:?} of member {at}, where {leader} leads");
        match mishap {
            0..5 => {
                member.end(mishap < 4);
                std::thread::sleep(pause);
                member.start_again();
                member.running().wait_until_following();
            }
            5..8 => {
                freeze(member.running().id());
                std::thread::sleep(pause);
                thaw(member.running().id());
            }
            8..12 => {
                let cut = [&cables[..1], &cables[..1], &cables[1..], &cables[..]][mishap - 8];
                cut.iter().for_each(|cable| cable.set_cut(true));
                std::thread::sleep(pause);
                cut.iter().for_each(|cable| cable.set_cut(false));
            }
            _ => {
                wired.broker.kill();
                wired.broker.start_again();
            }
        }
    }
    wired.finish(load);
}

#[test]
fn a_take_over_in_the_first_snapshot_publishes_no_row_twice() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    for (name, standby_config) in [("early", SLOW_SNAPSHOT), ("early-ready", "")] {
        let mut sql = server.fresh_app();
        sql.run(&format!(
            "{TEAMS}; INSERT INTO team SELECT seq, 'old' FROM seq_1_to_100;
             INSERT INTO member SELECT seq, 1 + seq % 100, 'old' FROM seq_1_to_3000"
        ));
        let config = kafka_config(&broker, name, "", "");
        let mut first = Member::start(Relay::with_config(&server, &format!("{SLOW_SNAPSHOT}{config}")));
        let load = Load::start(&server, 1_000);
        wait_for_record(first.running(), &broker, &format!("{name}.app.member"), r#""id":150,"#);
        let mut second = Member::start(Relay::with_config(&server, &format!("{standby_config}{config}")));
        second.wait_for("a place", |it| it["role"] == "standby");
        // These reach rows that consumers hold, and that the standby may not have read.
        sql.run("DELETE FROM team WHERE id = 50");
        assert_eq!(first.relay.status()["is_in_first_snapshot"], true);
        first.end(false);
        sql.run("DELETE FROM team WHERE id = 51; UPDATE team SET id = 152 WHERE id = 52");
        second.wait_until_leading();
        second.relay.set_config(&config);
        // A recovery that is cut short begins anew.
        second.end(true);
        second.start_again();
        second.running().wait_for_log("tables checked");
        load.finish();
        converge(&broker, name, &mut sql, &[&first, &second]);
        assert_nothing_repeats(&broker, name);
    }
}

#[test]
fn a_take_over_in_a_repair_publishes_the_rest_of_it() {
    let (server, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    for (name, is_topic_expired) in [("repairing", false), ("repairing-expired", true)] {
        let mut sql = server.fresh_app();
        sql.run(&format!("{TEAMS}; {NOTES}"));
        let config =
            format!("shadow.spare_size = '1'\nsnapshot.chunk_rows = 100\n{}", kafka_config(&broker, name, "", ""));
        let relay = Relay::with_config(&server, &config);
        let running = Running::start(relay.holding(&mut relay.command("run"), "difference-published"));
        let mut first = Member { relay, running: Some(running), said: String::new() };
        first.wait_until_leading();
        let mut second = Member::start(Relay::with_config(&server, &config));
        second.wait_until_ready();
        let (load, topic) = (Load::start(&server, 1), format!("{name}.app.note"));
        is_topic_expired.then(|| broker.expire(&topic));

        // The standby gets through its repair, and the leader only through the first chunk of its own.
        sql.run("CREATE TABLE next LIKE note; INSERT INTO next SELECT id, 1 FROM note WHERE id % 2 = 0");
        sql.run("RENAME TABLE note TO last, next TO note; DROP TABLE last");
        wait_for_record(first.running(), &broker, &topic, r#""repair":"rename""#);
        let repaired = |member: &Member| member.relay.status()["tables"]["app.note"]["repaired_rows"].as_u64();
        crate::harness::wait_until("the standby's repair", || repaired(&second) == Some(600));
        assert!(repaired(&first) < Some(600));
        first.end(true);
        second.running().wait_for_log("checked against what Kafka holds");
        load.finish();
        let repairs = row_records(&broker, name).into_iter().filter(|(record, _)| record.topic == topic);
        let deletes = repairs.filter(|(_, event)| event["op"] == "d").count();
        assert_eq!(deletes, 300, "{}", second.log());
        converge(&broker, name, &mut sql, &[&second]);
        (!is_topic_expired).then(|| assert_nothing_repeats(&broker, name));
    }
}

#[test]
fn a_take_over_at_a_failover_of_the_source_leaves_each_event_once() {
    let (mut primary, broker) = (Server::start(Brand::MariaDb), Broker::shared());
    let replica = Server::start_with(Brand::MariaDb, &["--server-id=2", "--log-slave-updates"]);
    replica.replicate(&primary);
    primary.fresh_app().run(TEAMS);
    let config = format!("source.failover = ['127.0.0.1:{}']\n{}", replica.port, kafka_config(&broker, "both", "", ""));
    let mut first = Member::start(Relay::with_config(&primary, &config));
    first.wait_until_leading();
    let mut second = Member::start(Relay::with_config(&primary, &config));
    second.wait_until_ready();

    // The standby last hears of the old source, and the leader dies just after it has moved to the new one.
    let load = Load::start(&primary, 1);
    wait_for_record(first.running(), &broker, "both.app.team", r#""id":3,"#);
    freeze(second.running().id());
    wait_for_record(first.running(), &broker, "both.app.team", r#""id":9,"#);
    let mut written = load.finish();
    replica.catch_up_with(&primary);
    primary.kill();
    replica.sql().run("STOP SLAVE; RESET SLAVE ALL");
    let load = Load::start(&replica, 1_000);
    wait_for_record(first.running(), &broker, "both.app.team", r#""id":1002,"#);
    first.end(true);
    thaw(second.running().id());
    second.wait_until_leading();
    written += load.finish();
    converge(&broker, "both", &mut replica.sql(), &[&first, &second]);
    assert_eq!(assert_nothing_repeats(&broker, "both"), written);
}
