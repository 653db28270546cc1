//! A broker that knows nothing of a producer yet may refuse its first request and take the second (KAFKA-15591).
//! That happens while a partition is created or its leader moves, which is too brief to wait for in a test.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::broker::Broker;
use crate::harness::{Brand, Relay, Server, find, free_port, pass_on, start_proxy};

const PRODUCE: [u8; 2] = [0, 0];

/// The topic whose next request is to be refused.
type Victim = Arc<Mutex<Option<String>>>;

fn read_request(from: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let mut request = length.to_vec();
    request.resize(4 + u32::from_be_bytes(length) as usize, 0);
    from.read_exact(&mut request[4..]).map(|()| request)
}

/// Misspells the topic, so that the broker answers as for a partition that it does not have yet.
fn spoil(request: &mut [u8], victim: &Victim) {
    let mut victim = victim.lock();
    if let Some(at) = victim.as_ref().filter(|_| request[4..6] == PRODUCE).and_then(|topic| find(request, topic)) {
        (request[at], *victim) = (b'_', None);
        // The producer sends its next requests meanwhile.
        std::thread::sleep(Duration::from_millis(500));
    }
}

/// A real broker, and an address at which its clients' requests pass through `spoil`.
fn broker_behind_a_proxy(victim: &Victim) -> (Broker, String) {
    let (inner, victim) = (free_port(), Arc::clone(victim));
    let port = start_proxy(inner, move |mut client, mut broker| {
        pass_on(&broker, &client);
        let victim = Arc::clone(&victim);
        std::thread::spawn(move || {
            while let Ok(mut request) = read_request(&mut client) {
                spoil(&mut request, &victim);
                broker.write_all(&request)?;
            }
            broker.shutdown(Shutdown::Both)
        });
    });
    let address = format!("127.0.0.1:{port}");
    let usual = "PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}";
    let properties = format!(
        "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,PROXIED:PLAINTEXT\n\
         listeners={usual},PROXIED://127.0.0.1:{inner}\nadvertised.listeners={usual},PROXIED://{address}"
    );
    (Broker::start_with(&properties, &[], true), address)
}

fn a_refused_first_request_is_not_lost(delivery: &str) {
    let (server, victim) = (Server::start(Brand::MariaDb), Victim::default());
    let ((broker, address), mut sql) = (broker_behind_a_proxy(&victim), server.fresh_app());
    sql.run("CREATE TABLE counter (id INT PRIMARY KEY, step INT)");
    let kafka = format!("brokers = '{address}'\ndelivery = '{delivery}'\nproperties = {{ 'batch.num.messages' = 3 }}");
    let relay = Relay::with_config(&server, &format!("[output]\nname = 'race'\n[kafka]\n{kafka}"));
    relay.catch_up();
    // The topic is new in the first round. In the second, only the producer is.
    for id in [1, 2] {
        let updates = format!("UPDATE counter SET step = step + 1 WHERE id = {id};").repeat(19);
        sql.run(&format!("BEGIN; INSERT INTO counter VALUES ({id}, 0); {updates} COMMIT"));
        *victim.lock() = Some("race.app.counter".to_owned());
        relay.catch_up();
        assert_eq!(*victim.lock(), None, "no request was refused");

        let rows = broker.records("race.app.").into_iter().map(|record| record.json()["after"].take());
        let steps = Vec::from_iter(rows.filter(|row| row["id"] == id).map(|row| row["step"].as_u64().unwrap()));
        let (expected, may_repeat) = (Vec::from_iter(0..20), delivery == "at-least-once");
        assert!(steps == expected || may_repeat && steps.ends_with(&expected), "row {id}: {steps:?}");
    }
}

#[test]
fn a_refused_first_request_arrives_exactly_once() {
    a_refused_first_request_is_not_lost("exactly-once");
}

#[test]
fn a_refused_first_request_arrives_at_least_once() {
    a_refused_first_request_is_not_lost("at-least-once");
}
