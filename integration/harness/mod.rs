//! Real servers and the real binary, on loopback and in temporary folders.

mod cells;
mod disguise;
mod plain;
mod pool;
mod power;
mod proxy;
mod relay;
mod replay;
mod scratch;
mod server;
mod signals;
mod traces;
mod volume;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Output};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use disguise::{disguised_url, edited_url, find};
pub use plain::{PlainConsumer, follows_ddl};
pub use pool::Pool;
pub use power::Power;
pub use proxy::{Cable, pass_on, start_proxy};
pub use relay::{Finished, Relay, Running, STOPS, fkrelay, parse_lines};
pub use replay::{
    NamedRow, Tables, assert_mirrors, assert_mirrors_column, assert_replays, is_row_change, position_of, table_of,
    unavailable,
};
pub use scratch::scratch_folder;
pub use server::{Brand, Server, Sql};
pub use signals::{ask_to_end, freeze, thaw};
pub use traces::files_with;
pub use volume::Volume;

/// Long enough for a loaded two-core machine; a test that passes never waits this long.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// `PATIENCE_SECONDS` makes a test that is meant to fail do so sooner.
pub fn patience() -> Duration {
    Duration::from_secs(scale("PATIENCE_SECONDS", PATIENCE.as_secs()))
}

/// A folder that `integration/setup.sh` fills.
pub fn tool(name: &str) -> PathBuf {
    let path = tools_folder().join(name);
    assert!(path.exists(), "{} is missing: run integration/setup.sh", path.display());
    path
}

pub fn tools_folder() -> PathBuf {
    std::env::var_os("TEST_TOOLS")
        .map_or_else(|| PathBuf::from(std::env::var_os("HOME").unwrap()).join(".cache/fkrelay-test"), PathBuf::from)
}

pub fn project_file(relative: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(relative)
}

/// Below the kernel's ephemeral range, so that no outgoing connection takes it meanwhile.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let step = NEXT.fetch_add(1, Ordering::Relaxed);
        let port = (10_000 + (std::process::id().wrapping_mul(977).wrapping_add(step)) % 22_000) as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + patience();
    loop {
        let began = Instant::now();
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        // A costly attempt must leave the processor to what it waits for.
        std::thread::sleep((2 * began.elapsed()).clamp(Duration::from_millis(25), Duration::from_millis(250)));
    }
}

pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Runs a program that must succeed, and returns its standard output.
pub fn run(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let stdout = String::from_utf8_lossy(&stdout).into_owned();
    assert!(status.success(), "{command:?} failed:\n{stdout}\n{}", String::from_utf8_lossy(&stderr));
    stdout
}

/// The size of a long run, such as its number of seeds: CI's unless the variable is set.
pub fn scale(variable: &str, in_ci: u64) -> u64 {
    std::env::var(variable).map_or(in_ci, |value| value.parse().unwrap())
}

/// Whether `HEAVY` asks for all cases where the usual run takes a sample.
pub fn is_heavy() -> bool {
    std::env::var_os("HEAVY").is_some_and(|value| !value.is_empty())
}

/// The status and body of a page on a loopback port.
pub fn http_get(port: u16, path: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// The value of one series, such as `fkrelay_wait_seconds{peer="source"}`. Zero if there is none.
pub fn metric(port: u16, series: &str) -> f64 {
    let (_, page) = http_get(port, "/metrics");
    page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok()).unwrap_or(0.0)
}
