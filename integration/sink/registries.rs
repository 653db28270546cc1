//! Schema registries: a real one, and a stand-in that can be told to fail.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::broker::Broker;
use crate::harness::{Running, free_port, parse_lines, project_file, run, tool};

/// Apicurio, and the URL of its side that speaks Confluent's API.
pub fn start_real_registry() -> (Running, String) {
    let port = free_port();
    let mut command = Command::new("java");
    command.args(["-XX:TieredStopAtLevel=1", "-Dquarkus.http.host=127.0.0.1", &format!("-Dquarkus.http.port={port}")]);
    let mut process = Running::start(command.arg("-jar").arg(tool("registry/target/registry-1-runner.jar")));
    let url = format!("http://127.0.0.1:{port}/apis/ccompat/v6");
    process.wait_until("the registry", |_| agent().get(format!("{url}/subjects")).call().is_ok());
    (process, url)
}

pub fn agent() -> ureq::Agent {
    ureq::Agent::config_builder().proxy(None).build().into()
}

/// Each committed record as `topic`, `key` and `value`, decoded by confluent-kafka.
pub fn decoded(broker: &Broker, registry: &str, prefix: &str) -> Vec<Value> {
    let mut command = Command::new(tool("python/bin/python"));
    command.arg("-B").arg(project_file("integration/peers/read_avro.py")).args([&broker.address(), registry, prefix]);
    parse_lines(&run(command.env("NO_PROXY", "127.0.0.1")))
}

#[derive(Default)]
pub struct Script {
    /// Each with its subject. An id is a place here, from one.
    pub schemas: Vec<(String, String)>,
    /// The status with which new schemas are answered in place of an id.
    pub refusal: Option<u16>,
    /// The statuses of the next answers, whatever is asked.
    pub next_statuses: Vec<u16>,
    /// The `Authorization` header that registering needs.
    pub login: Option<&'static str>,
    /// How many it has given: as an OIDC provider at `/token`, and as AWS's service for containers at `/credentials`.
    pub tokens: u32,
    pub is_issuer_away: bool,
    /// In seconds. By default a few.
    pub token_life: Option<u64>,
}

/// The ports of one stand-in: without TLS, and with the certificate `registry` in `folder`.
pub fn start_stand_in(folder: &Path) -> (Arc<Mutex<Script>>, [u16; 2]) {
    let [certificate, key] = ["crt", "key"].map(|kind| std::fs::read(folder.join(format!("registry.{kind}"))).unwrap());
    let tls = native_tls::TlsAcceptor::new(native_tls::Identity::from_pkcs8(&certificate, &key).unwrap()).unwrap();
    let script = Arc::new(Mutex::new(Script::default()));
    let ports = [None, Some(tls)].map(|tls| {
        let (listener, script) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::clone(&script));
        let port = listener.local_addr().unwrap().port();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                match &tls {
                    Some(tls) => tls.accept(stream).into_iter().for_each(|stream| serve(stream, &mut script.lock())),
                    None => serve(stream, &mut script.lock()),
                }
            }
        });
        port
    });
    (script, ports)
}

fn serve(mut stream: impl Read + Write, script: &mut Script) {
    let mut reader = BufReader::new(&mut stream);
    let head = Vec::from_iter((&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
    let header =
        |name: &str| head.iter().find(|line| line.to_lowercase().starts_with(name)).map(|it| &it[name.len()..]);
    let mut body = vec![0; header("content-length: ").map_or(0, |length| length.parse().unwrap())];
    let Some(request) = head.first().filter(|_| reader.read_exact(&mut body).is_ok()) else { return };
    let path = Vec::from_iter(request.split([' ', '?']).nth(1).unwrap().split('/').skip(1));
    let (now, life) = (std::time::UNIX_EPOCH.elapsed().unwrap().as_secs(), script.token_life.unwrap_or(8));
    let (status, answer) = match path[..] {
        _ if !script.next_statuses.is_empty() => (script.next_statuses.remove(0), json!({"message": "scripted"})),
        ["schemas", "ids", id] => (200, json!({"schema": script.schemas[id.parse::<usize>().unwrap() - 1].1})),
        ["subjects", subject, "versions", "latest"] => {
            (200, json!({"schema": script.schemas.iter().rfind(|(it, _)| it == subject).unwrap().1}))
        }
        ["subjects", _, "versions"] if header("authorization: ") != script.login => (401, json!({"message": "who?"})),
        ["subjects", subject, "versions"] => {
            let schema = serde_json::from_slice::<Value>(&body).unwrap()["schema"].as_str().unwrap().to_owned();
            let new = (subject.to_owned(), schema);
            if !script.schemas.contains(&new) && script.refusal.is_none() {
                script.schemas.push(new.clone());
            }
            let id = script.schemas.iter().position(|known| *known == new);
            id.map_or((script.refusal.unwrap_or(500), json!({"message": "no"})), |at| (200, json!({"id": at + 1})))
        }
        ["token" | "credentials"] if script.is_issuer_away => (503, json!({})),
        ["credentials"] => {
            script.tokens += 1;
            let (id, end) = (format!("KEY{}", script.tokens), now + life);
            let expiry = run(Command::new("date").args(["-u", "+%FT%TZ", &format!("--date=@{end}")]));
            let (secret, session) = (format!("secret/{id}"), format!("until/{end}"));
            (200, json!({"AccessKeyId": id, "SecretAccessKey": secret, "Token": session, "Expiration": expiry.trim()}))
        }
        ["token"] if header("authorization: ") != script.login => (401, json!({"error": "invalid_client"})),
        ["token"] => {
            assert_eq!(body, b"grant_type=client_credentials&scope=kafka");
            script.tokens += 1;
            let parts = [json!({"alg": "none"}), json!({"sub": "relay", "iat": now - 1, "exp": now + life + 1})];
            let [header, claims] =
                parts.map(|it| base64::Engine::encode(&base64::prelude::BASE64_URL_SAFE_NO_PAD, it.to_string()));
            (200, json!({"access_token": format!("{header}.{claims}."), "expires_in": life}))
        }
        _ => (404, json!({"error_code": 40401, "message": "not found"})),
    };
    let answer = answer.to_string();
    let _ =
        write!(stream, "HTTP/1.1 {status} \r\nConnection: close\r\nContent-Length: {}\r\n\r\n{answer}", answer.len());
}
