//! Named threads whose failures, panics included, are errors.

use std::thread::JoinHandle;

use crate::error::{Error, Result, catch_panic};

pub(crate) fn spawn<T: Send + 'static>(
    name: &'static str,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<JoinHandle<Result<T>>> {
    let thread = std::thread::Builder::new().name(name.into());
    let spawned = thread.spawn(move || catch_panic(&format!("the thread {name}"), work));
    spawned.map_err(|error| Error::internal(format!("cannot start a thread: {error}")))
}

pub(crate) fn join<T>(thread: JoinHandle<Result<T>>) -> Result<T> {
    thread.join().unwrap_or_else(|_| Err(Error::internal("a thread panicked")))
}
