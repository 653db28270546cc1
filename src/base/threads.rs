//! Named threads whose failures, panics included, are errors.

use std::thread::JoinHandle;

use crate::base::{Error, Result, catch_panic};

pub fn spawn<T: Send + 'static>(
    name: &'static str,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<JoinHandle<Result<T>>> {
    let thread = std::thread::Builder::new().name(name.into());
    let spawned = thread.spawn(move || catch_panic(&format!("the thread {name}"), work));
    spawned.map_err(cannot_start)
}

/// Runs `here` on this thread, and `beside` on another meanwhile.
pub fn both<A, B: Send>(
    name: &'static str,
    here: impl FnOnce() -> Result<A>,
    beside: impl FnOnce() -> Result<B> + Send,
) -> Result<(A, B)> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name(name.into()).spawn_scoped(scope, beside).map_err(cannot_start)?;
        let (first, second) = (here(), thread.join().unwrap_or_else(|_| Err(panicked())));
        Ok((first?, second?))
    })
}

fn cannot_start(error: std::io::Error) -> Error {
    Error::internal(format!("cannot start a thread: {error}"))
}

fn panicked() -> Error {
    Error::internal("a thread panicked")
}

pub fn join<T>(thread: JoinHandle<Result<T>>) -> Result<T> {
    thread.join().unwrap_or_else(|_| Err(panicked()))
}
