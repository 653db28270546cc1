//! `/metrics`, `/healthz` and `/readyz`. Anyone who can connect may read them, so they hold no row data.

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
use crate::base::{Error, Gauge, Gauges, Peer, Result};

const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;

static LOG_BYTES: Gauge = Gauge::new("fkrelay_log_bytes", "Size of the log on disk");
static READY: Gauge = Gauge::new("fkrelay_ready", "1 when /readyz answers 200");
static FAILED: Gauges = Gauges::new("fkrelay_component_failed", "1 for each part that has given up", &["component"]);

static STALLED: Gauge = Gauge::new("fkrelay_stalled_seconds", "How long the main loop has stood still");
static WAIT_SECONDS: Gauges =
    Gauges::new("fkrelay_wait_seconds", "How long the longest present wait on each peer has lasted", &["peer"]);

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
    let (status, body) = match request.uri().path() {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, "only GET is served\n".into())
        }
        "/metrics" => match metrics(subject) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
        "/healthz" | "/readyz" if !failures.is_empty() => {
            let lines = failures.iter().map(|(component, error)| format!("{component} failed: {:?}\n", error.kind()));
            (StatusCode::SERVICE_UNAVAILABLE, lines.collect())
        }
        "/readyz" if !subject.health.is_ready() => {
            (StatusCode::SERVICE_UNAVAILABLE, "not following the source\n".into())
        }
        "/healthz" | "/readyz" => (StatusCode::OK, "ok\n".into()),
        _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".into()),
    };
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    response
}

fn metrics(subject: &Monitored) -> prometheus::Result<String> {
    LOG_BYTES.set(subject.log.disk_bytes() as i64);
    STALLED.set(subject.health.stalled_for().as_secs() as i64);
    READY.set(subject.health.is_ready().into());
    for component in subject.health.failures().keys() {
        FAILED.with_label_values(&[component]).set(1);
    }
    for peer in Peer::ALL {
        let seconds = peer.longest_wait().map_or(0, |wait| wait.elapsed().as_secs());
        WAIT_SECONDS.with_label_values(&[peer.name()]).set(seconds as i64);
    }
    TextEncoder::new().encode_to_string(&prometheus::gather())
}
