//! Passwords and certificates that are rotated in their files while fkrelay runs.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::base::{Result, read_password};

/// A password that is used until a peer refuses it, and is then read from its file again. So it does not matter
/// whether the file or the account is changed first. Clones share the one in use.
#[derive(Clone, Default)]
pub struct Password {
    file: Option<PathBuf>,
    in_use: Arc<Mutex<InUse>>,
}

#[derive(Default)]
struct InUse {
    text: String,
    has_logged_in: bool,
}

impl Password {
    /// `text` is what `file` held at the start, if there is one.
    pub fn new(text: &str, file: Option<&Path>) -> Self {
        let in_use = InUse { text: text.to_owned(), has_logged_in: false };
        Self { file: file.map(Path::to_owned), in_use: Arc::new(in_use.into()) }
    }

    pub fn text(&self) -> String {
        self.in_use.lock().text.clone()
    }

    pub(crate) fn note_login(&self) {
        self.in_use.lock().has_logged_in = true;
    }

    /// Whether the settings have worked in this process, so that a refusal is no mistake in them.
    pub(crate) fn has_logged_in(&self) -> bool {
        self.in_use.lock().has_logged_in
    }

    /// Whether a refusal is worth waiting out, since the file may yet get the new password.
    pub(crate) fn may_be_rotating(&self) -> bool {
        self.file.is_some() && self.has_logged_in()
    }

    /// Returns whether the file now has another password than `refused`, which is used from now on.
    pub(crate) fn renew(&self, refused: &str) -> bool {
        // A file can be missing or empty for a moment while it is replaced.
        let other = self.file.as_deref().and_then(|file| read_password(file).ok()).filter(|text| text != refused);
        other.map(|text| self.in_use.lock().text = text).is_some()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

/// When each of some files was last changed.
type Stamps = Vec<Option<SystemTime>>;

/// Something that is made from certificate files, and made again when one of them changes.
pub struct FromFiles<T>(Mutex<Option<(Stamps, T)>>);

impl<T> Default for FromFiles<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T: Clone> FromFiles<T> {
    /// The last good value serves while new files cannot be used, as when a certificate is replaced before its key.
    pub fn get(&self, files: &[Option<&Path>], make: impl FnOnce() -> Result<T>) -> Result<T> {
        let stamps: Stamps = files.iter().map(|file| file.as_ref()?.metadata().ok()?.modified().ok()).collect();
        let mut held = self.0.lock();
        let value = match &*held {
            Some((known, value)) if *known == stamps => return Ok(value.clone()),
            Some((_, value)) => make().unwrap_or_else(|error| {
                tracing::warn!("keeping the earlier certificates: {}", error.cause());
                value.clone()
            }),
            None => make()?,
        };
        Ok(held.insert((stamps, value)).1.clone())
    }
}
