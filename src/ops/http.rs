//! `/metrics` and the probes. Anyone who can connect may read them, so they hold no row data.

use std::convert::Infallible;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::TextEncoder;
use tokio::net::TcpStream;

use super::monitor::Monitored;
use crate::backup::BackupRecord;
use crate::base::{Error, Gauge, Gauges, Peer, Result, free_and_total};
use crate::sink::Role;

const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;

static LOG_BYTES: Gauge = Gauge::new("fkrelay_log_bytes", "Size of the log on disk");
static DISK_FREE: Gauge = Gauge::new("fkrelay_disk_free_bytes", "Free room on the data directory's volume");
static DISK_SIZE: Gauge = Gauge::new("fkrelay_disk_size_bytes", "Size of the data directory's volume");
static READY: Gauge = Gauge::new("fkrelay_ready", "1 when /readyz answers 200");
static FAILED: Gauges = Gauges::new("fkrelay_component_failed", "1 for each part that has given up", &["component"]);

static STALLED: Gauge = Gauge::new("fkrelay_stalled_seconds", "How long the main loop has stood still");
static WAIT_SECONDS: Gauges =
    Gauges::new("fkrelay_wait_seconds", "How long the longest present wait on each peer has lasted", &["peer"]);

static MEMBER: [Gauge; 6] = [
    Gauge::new("fkrelay_leader", "1 while this member publishes to Kafka"),
    Gauge::new("fkrelay_standby", "1 while another member does"),
    Gauge::new("fkrelay_standby_ready", "1 while this standby could take over"),
    Gauge::new("fkrelay_standby_lag_seconds", "How long after Kafka this standby's log gets a change"),
    Gauge::new("fkrelay_tables_in_doubt", "Tables that this member checks against their topics when it leads"),
    Gauge::new("fkrelay_differing_settings", "Keys of [output] in which this standby differs from the leader"),
];
static BACKED_UP_AT: Gauge = Gauge::new("fkrelay_backup_timestamp_seconds", "When the last whole backup began, or 0");
static BACKUP_FAILED: Gauge = Gauge::new("fkrelay_backup_failed", "1 if the last attempt at a backup has failed");

pub fn bind(listen: &str) -> Result<TcpListener> {
    let address = if listen.contains(':') { listen.to_owned() } else { format!("127.0.0.1:{listen}") };
    let listener = TcpListener::bind(&address)
        .and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
        .map_err(|error| {
        Error::config(format!("cannot serve metrics on {listen}: {error}"))
            .remedy("give --metrics or ops.listen a free port, or host:port")
    })?;
    if let Ok(bound) = listener.local_addr() {
        tracing::info!("serving metrics on http://{bound}/metrics");
    }
    Ok(listener)
}

pub async fn answer(stream: TcpStream, subject: Arc<Monitored>) {
    let service = service_fn(|request| std::future::ready(Ok::<_, Infallible>(respond(&request, &subject))));
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    if let Ok(Err(error)) = tokio::time::timeout(CONNECTION_LIFETIME, connection).await {
        tracing::debug!("an HTTP request failed: {error}");
    }
}

fn respond(request: &Request<Incoming>, subject: &Monitored) -> Response<Full<Bytes>> {
    let failures = subject.health.failures();
    let member = subject.health.member();
    let standby = member.as_ref().filter(|it| it.role == Role::Standby);
    let standby = standby.map(|it| format!("standby, {} s behind the leader\n", it.lag_seconds));
    let (status, body) = match request.uri().path() {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, "only GET is served\n".into())
        }
        "/metrics" => match metrics(subject) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
        "/healthz" | "/readyz" | "/leaderz" if !failures.is_empty() => {
            let lines = failures.iter().map(|(component, error)| format!("{component} failed: {:?}\n", error.kind()));
            (StatusCode::SERVICE_UNAVAILABLE, lines.collect())
        }
        "/readyz" if !subject.health.is_ready() => {
            let lagging = standby.filter(|_| subject.health.is_following());
            (StatusCode::SERVICE_UNAVAILABLE, lagging.unwrap_or_else(|| "not following the source\n".into()))
        }
        "/leaderz" if member.is_some_and(|it| it.role != Role::Leader) => {
            (StatusCode::SERVICE_UNAVAILABLE, standby.unwrap_or_else(|| "waiting for the election\n".into()))
        }
        "/readyz" => (StatusCode::OK, standby.unwrap_or_else(|| "ok\n".into())),
        "/healthz" | "/leaderz" => (StatusCode::OK, "ok\n".into()),
        _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz, /readyz or /leaderz\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    response
}

fn metrics(subject: &Monitored) -> prometheus::Result<String> {
    LOG_BYTES.set(subject.log.disk_bytes() as i64);
    if let Ok((free, total)) = free_and_total(&subject.data_dir) {
        DISK_FREE.set(free as i64);
        DISK_SIZE.set(total as i64);
    }
    STALLED.set(subject.health.stalled_for().as_secs() as i64);
    READY.set(subject.health.is_ready().into());
    for component in subject.health.failures().keys() {
        FAILED.with_label_values(&[component]).set(1);
    }
    if let Some(member) = subject.health.member() {
        let is_standby = member.role == Role::Standby;
        let flags = [member.role == Role::Leader, is_standby, is_standby && subject.health.is_ready()].map(i64::from);
        let counts = [member.lag_seconds as i64, member.tables_in_doubt as i64, member.differing_settings.len() as i64];
        MEMBER.iter().zip(flags.into_iter().chain(counts)).for_each(|(gauge, value)| gauge.set(value));
    }
    if let Some(backup) = BackupRecord::read(&subject.data_dir) {
        BACKED_UP_AT.set(backup.taken_at.unwrap_or(0) as i64);
        BACKUP_FAILED.set(backup.failure.is_some().into());
    }
    for peer in Peer::ALL {
        let seconds = peer.longest_wait().map_or(0, |wait| wait.elapsed().as_secs());
        WAIT_SECONDS.with_label_values(&[peer.name()]).set(seconds as i64);
    }
    TextEncoder::new().encode_to_string(&prometheus::gather())
}
