//! Named points at which tests make fkrelay crash or wait. Release builds have none.

use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// Aborts the process on the `N`th visit when `CRASH_POINT` is `name:N`. With `CRASH_BY_PANIC` set,
/// the thread panics instead.
///
/// When `HOLD_POINT` is `name:FILE`, the thread waits for as long as the file exists. When
/// `SLOW_POINTS` lists the name, it waits for a moment.
#[inline]
pub fn point(name: &str) {
    fn setting(variable: &str) -> Option<(String, String)> {
        std::env::var(variable).ok()?.split_once(':').map(|(name, rest)| (name.to_owned(), rest.to_owned()))
    }
    static CRASH: LazyLock<Option<(String, AtomicU64)>> = LazyLock::new(|| {
        setting("CRASH_POINT").and_then(|(name, visit)| Some((name, AtomicU64::new(visit.parse().ok()?))))
    });
    static HOLD: LazyLock<Option<(String, String)>> = LazyLock::new(|| setting("HOLD_POINT"));
    static SLOW: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("SLOW_POINTS").ok());

    if !cfg!(debug_assertions) {
        return;
    }
    if let Some((armed, visits_left)) = &*CRASH
        && armed == name
        && visits_left.fetch_sub(1, Ordering::SeqCst) == 1
    {
        eprintln!("crash point {name} reached");
        assert!(std::env::var_os("CRASH_BY_PANIC").is_none(), "a panic was asked for");
        std::process::abort();
    }
    if let Some((_, file)) = HOLD.as_ref().filter(|(held, file)| held == name && Path::new(file).exists()) {
        eprintln!("holding at {name}");
        while Path::new(file).exists() {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    if SLOW.as_ref().is_some_and(|names| names.split(',').any(|slow| slow == name)) {
        std::thread::sleep(Duration::from_millis(fastrand::u64(..150)));
    }
}
