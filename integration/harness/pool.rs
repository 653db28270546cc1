//! Servers that outlive their test, for the next one.

use std::sync::Once;

use parking_lot::Mutex;

/// Values that tests share, and which are dropped when the last test has ended.
pub struct Pool<T>(Mutex<Vec<T>>);

static CLEANERS: Mutex<Vec<Box<dyn FnOnce() + Send>>> = Mutex::new(Vec::new());

impl<T: Send> Pool<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn take(&self, fits: impl Fn(&T) -> bool) -> Option<T> {
        let mut items = self.0.lock();
        items.iter().position(fits).map(|at| items.swap_remove(at))
    }

    pub fn put(&'static self, item: T) {
        self.0.lock().push(item);
        self.empty_at_exit();
    }

    /// The pool's one value, which `make` gives the first time.
    pub fn single(&'static self, make: impl FnOnce() -> T) -> T
    where
        T: Clone,
    {
        let mut items = self.0.lock();
        if items.is_empty() {
            items.push(make());
            self.empty_at_exit();
        }
        items[0].clone()
    }

    /// Rust drops no static, so the servers' processes and folders would stay.
    fn empty_at_exit(&'static self) {
        extern "C" fn clean() {
            std::mem::take(&mut *CLEANERS.lock()).into_iter().for_each(|cleaner| cleaner());
        }
        static REGISTERED: Once = Once::new();
        // SAFETY: `clean` takes no arguments and lives as long as the process.
        REGISTERED.call_once(|| assert_eq!(unsafe { libc::atexit(clean) }, 0));
        CLEANERS.lock().push(Box::new(|| self.0.lock().clear()));
    }
}
