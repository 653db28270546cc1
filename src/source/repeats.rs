//! Telling a failure that comes again at one place in the binlog from an outage.

use crate::base::{Error, Kind, Result};
use crate::binlog::SourcePosition;

const MOST_REPEATS: u32 = 8;

/// The last failure of a dump, where it came, and how often in a row.
#[derive(Default)]
pub(super) struct Repeats(Option<(SourcePosition, String, u32)>);

impl Repeats {
    /// To be called when the source has got past a transaction, has shown that it is idle, or could not be joined.
    pub fn forget(&mut self) {
        self.0 = None;
    }

    /// Fails once new connections have met the same failure at the same `position` too often.
    pub fn count(&mut self, position: &SourcePosition, error: &Error) -> Result<()> {
        let earlier = self.0.take().filter(|(at, cause, _)| at == position && cause == error.cause());
        let count = earlier.map_or(1, |(.., count)| count + 1);
        self.0 = Some((position.clone(), error.cause().to_owned(), count));
        if count < MOST_REPEATS {
            return Ok(());
        }
        let cause =
            format!("{count} connections in a row have failed at {position} in the same way: {}", error.cause());
        Err(Error::new(Kind::Unreadable, cause).remedy(
            "read that place with mariadb-binlog or mysqlbinlog. If they can, look for a proxy or a limit that the \
             event runs into, or raise source.timeout; if not, run `fkrelay verify --repair`",
        ))
    }
}
