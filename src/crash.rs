//! Named crash points for tests. Release builds have none.

/// Aborts the process on the `N`th visit when `CRASH_POINT` is `name:N`. With
/// `CRASH_BY_PANIC` set, the thread panics instead.
#[inline]
pub fn point(name: &str) {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    static ARMED: LazyLock<Option<(String, AtomicU64)>> = LazyLock::new(|| {
        let setting = std::env::var("CRASH_POINT").ok()?;
        let (name, visit) = setting.split_once(':')?;
        Some((name.to_owned(), AtomicU64::new(visit.parse().ok()?)))
    });

    if cfg!(debug_assertions)
        && let Some((armed, visits_left)) = &*ARMED
        && armed == name
        && visits_left.fetch_sub(1, Ordering::SeqCst) == 1
    {
        eprintln!("crash point {name} reached");
        assert!(std::env::var_os("CRASH_BY_PANIC").is_none(), "a panic was asked for");
        std::process::abort();
    }
}
