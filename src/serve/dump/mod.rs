//! Serving the log to one replication client.
//!
//! The client's connection to the source stays open and idle meanwhile, so `KILL` on its id ends
//! the dump. A client pins nothing in the log: one that falls behind retention gets error 1236.

mod dialect;
mod feed;
mod options;
mod start;

use std::time::Duration;

use tokio::time::Instant;

use self::dialect::EventWriter;
use self::feed::DumpFeed;
use self::options::DumpOptions;
use super::blocking;
use super::inquiry::{Answer, Inquiry};
use super::link::{Link, lost};
use super::locate::{await_tip, unservable};
use super::metrics::{self, ClientProgress};
use super::protocol::{DumpRequest, EOF, code, encode_registration, refusal};
use super::session::{ClientSession, Service};
use crate::base::{Error, Flavor, Kind, Result};
use crate::binlog::Bytes;
use crate::log::{Log, Tip};

pub async fn serve(session: &mut ClientSession<'_>, request: DumpRequest) -> Result<()> {
    let Service { log, settings, .. } = session.service;
    let flavor = log.flavor().ok_or_else(|| refusal(code::UNAVAILABLE, "the log has no file yet"))?;
    let mut inquiry = Inquiry::begin(&mut session.source, &session.identity.user).await??;
    // MySQL would never forget a replica with id zero.
    let replica_id = if request.server_id == 0 { !session.identity.connection_id } else { request.server_id };
    let grant = match session.service.passes_registrations() {
        true => check_grant(&mut inquiry, replica_id, session.registration.as_deref()).await?,
        // On MySQL this needs the same privilege too.
        false => inquiry.cells("SHOW BINLOG EVENTS LIMIT 1").await?.map(drop),
    };
    if let Err(error) = grant {
        metrics::count_refusal("grant");
        session.is_source_idle = true;
        let cause = format!("reading the log needs REPLICATION SLAVE on the source: {}", error.cause());
        return Err(refusal(error.server_code().unwrap_or(code::ACCESS_DENIED), cause));
    }
    let options = DumpOptions::ask(&mut inquiry, flavor).await?;
    session.is_source_idle = true;
    let has_all = |tip: &Tip| tip.source.gtids.contains_all(&options.source_gtids);
    if !request.blocks && !await_tip(log, settings.position_timeout.0, has_all).await {
        return Err(refusal(code::TIMED_OUT, "the log has not reached the source within serve.position_timeout"));
    }

    let (server_id, blocks, heartbeat) = (request.server_id, request.blocks, options.heartbeat);
    let feed = open(log.clone(), flavor, request, options).await.map_err(explain)?;
    let identity = &session.identity;
    tracing::info!("replication client {server_id} ({:?}) reads from {}", identity.user, feed.position);
    let progress = ClientProgress::new(log, &identity.user, server_id, identity.connection_id, feed.position);
    let outcome = tokio::select! {
        outcome = send(feed, &mut session.client, log, &progress, blocks, heartbeat) => outcome,
        _ = session.source.listen() => Err(lost("its connection to the source was killed or lost")),
    };
    let reason = outcome.as_ref().map_or_else(Error::cause, |()| "it has read the whole log");
    tracing::info!("replication client {server_id} ends: {reason}");
    outcome
}

/// Registering needs the same privilege as a dump, and unlike a dump leaves the connection usable.
/// The packet that decides is fkrelay's. The client's own `registration` is sent again after it, so
/// that the source goes on listing the host that the client reported.
async fn check_grant(source: &mut Inquiry<'_>, replica_id: u32, registration: Option<&[u8]>) -> Result<Answer<()>> {
    // MySQL forgets only the last id that a connection registered.
    let registered_id = registration.and_then(|packet| Bytes(packet.get(1..)?).u32().ok()).filter(|&id| id != 0);
    let answer = source.run(&encode_registration(registered_id.unwrap_or(replica_id))).await?;
    if let Some(registration) = registration.filter(|_| answer.is_ok() && registered_id.is_some()) {
        let _ = source.run(registration).await?;
    }
    Ok(answer)
}

async fn open(log: Log, flavor: Flavor, request: DumpRequest, options: DumpOptions) -> Result<DumpFeed> {
    blocking(move || {
        let dialect = EventWriter::new(flavor, &request, &options, log.tip().source.origin.server_id);
        let (position, filter) = start::find(&log, request, &options)?;
        DumpFeed::open(log, position, filter, dialect)
    })
    .await
}

/// Whatever keeps the log from being read is error 1236 to a client.
fn explain(error: Error) -> Error {
    match error.kind() {
        _ if error.server_code().is_some() => error,
        Kind::Purged => unservable(format!("{}: the client has fallen behind the log's retention", error.cause())),
        _ => unservable(error.cause()),
    }
}

async fn send(
    mut feed: DumpFeed,
    client: &mut Link,
    log: &Log,
    progress: &ClientProgress,
    blocks: bool,
    heartbeat: Option<Duration>,
) -> Result<()> {
    let mut tips = log.watch();
    let mut last_sent = Instant::now();
    loop {
        tips.mark_unchanged();
        let sent = feed.position;
        let mut outbox = std::mem::take(&mut client.outbox);
        let filled;
        (filled, feed, client.outbox) = blocking(move || Ok((feed.fill(&mut outbox), feed, outbox))).await?;
        let is_at_end = filled.map_err(explain)?;
        if client.outbox.bytes() == 0 && heartbeat.is_some_and(|period| last_sent.elapsed() >= period) {
            feed.heartbeat(&mut client.outbox);
        }
        if client.outbox.bytes() > 0 {
            progress.has_reached(sent, feed.timestamp);
            client.flush().await?;
            last_sent = Instant::now();
        }
        progress.has_reached(feed.position, if is_at_end { 0 } else { feed.timestamp });
        if !is_at_end {
            continue;
        }
        if !blocks {
            return client.send(&[EOF, 0, 0, 0, 0]).await;
        }
        let next_heartbeat = tokio::time::sleep_until(last_sent + heartbeat.unwrap_or_default());
        tokio::select! {
            changed = tips.changed() => changed.map_err(lost)?,
            () = next_heartbeat, if heartbeat.is_some() => {}
            // No acknowledgement is ever asked for, so all that a client can say is goodbye.
            _ = client.listen() => return Err(lost("it has left")),
        }
    }
}
