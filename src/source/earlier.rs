//! A place in the source that another data directory has read up to: whether it is this source's, and beginning there.

use super::opening::Opening;
use super::resume::{explain_refusal, identify, resume};
use super::server::Source;
use crate::base::{Error, Kind, Result, heartbeat};
use crate::binlog::{FormatDescription, GtidEvent, QueryEvent, SourcePosition};
use crate::catalog::Dialect;
use crate::catalog::ddl::{Statement, Subjects};
use crate::log::{Origin, SourceState};
use crate::sql::{Connection, Endpoint};

impl Source {
    /// Fails with `Kind::WrongSource` unless one of its addresses is the server of `state`, or a successor.
    /// With `may_have_moved`, a server that has the position is taken for that one even under another name.
    pub fn recognize(&self, state: &SourceState, may_have_moved: bool) -> Result<()> {
        let current = self.current.borrow().clone();
        let Err(error) = self.recognize_at(&current, state, may_have_moved) else { return Ok(()) };
        let mut others = self.endpoints.iter().filter(|other| !other.has_address_of(&current));
        if others.any(|other| self.recognize_at(other, state, may_have_moved).is_ok()) { Ok(()) } else { Err(error) }
    }

    fn recognize_at(&self, endpoint: &Endpoint, state: &SourceState, may_have_moved: bool) -> Result<()> {
        match resume(&self.beside(), endpoint, state) {
            Ok(link) if may_have_moved && !link.origin.resume_by_gtid => return Ok(()),
            Err(error) if error.kind() == Kind::Diverged => return Ok(()),
            Err(error) if error.kind() != Kind::Purged => return Err(error),
            _ => {}
        }
        // Two MariaDB servers that were set up together can have one id and the same binlog.
        let (origin, theirs) = (identify(&mut Connection::open_until(endpoint, &self.stop)?)?, &state.origin);
        let is_namesake = origin.is_same_server(theirs) && origin.address != theirs.address;
        match is_namesake && origin.node.is_empty() && !theirs.address.is_empty() {
            true => Err(Error::new(Kind::WrongSource, format!("it is {}, and not {}", origin.address, theirs.address))),
            false => Ok(()),
        }
    }
}

impl Opening {
    /// Moves back to `state`, or only to the last DDL since, before which the catalog does not hold. It stays where it is if
    /// the binlog no longer leads here from there.
    pub fn move_back_to(&mut self, state: &SourceState, source: &Source, dialect: &Dialect) -> Result<()> {
        match self.earliest_start(state, source, dialect) {
            Ok(Some(earlier)) => (self.state, self.format) = earlier,
            Ok(None) => {}
            Err(error) if matches!(error.kind(), Kind::Purged | Kind::Diverged | Kind::Unreadable) => {
                tracing::warn!("the changes since {} cannot be read: {}", state.position, error.cause());
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn earliest_start(
        &self,
        state: &SourceState,
        source: &Source,
        dialect: &Dialect,
    ) -> Result<Option<(SourceState, FormatDescription)>> {
        let (endpoint, mut oracle) = (source.current.borrow().clone(), source.oracle());
        let mut link = resume(&source.beside(), &endpoint, state)?;
        let (mut earliest, mut gtids) = (Some((state.clone(), link.format.clone())), state.gtids.clone());
        while link.dump.position < self.state.position {
            let received = link.dump.expect().map_err(|error| explain_refusal(error, state))?;
            let event = received.event();
            heartbeat::note();
            if GtidEvent::is_kind(event.header.kind) {
                if let (None, Some((format, created))) = (&earliest, &link.dump.format) {
                    let position = SourcePosition { offset: received.offset, ..link.dump.position.clone() };
                    let origin = Origin { file_created: *created, ..link.origin.clone() };
                    earliest = Some((SourceState { origin, position, gtids: gtids.clone() }, format.clone()));
                }
                GtidEvent::parse(&event)?.gtid.into_iter().for_each(|gtid| gtids.add(gtid));
            } else if QueryEvent::is_kind(event.header.kind) {
                let query = QueryEvent::parse(&event)?;
                if query.is_transaction_control() {
                    continue;
                }
                let (database, session) = (String::from_utf8_lossy(query.database), query.session()?);
                let statement = Statement { sql: &query.sql, database: &database, session: &session };
                match Subjects::of(dialect, &statement, &mut oracle) {
                    Err(error) if error.kind() != Kind::Unreadable => return Err(error),
                    Ok((subjects, _)) if subjects.is_empty() => {}
                    _ => earliest = None,
                }
            }
        }
        Ok(earliest)
    }
}
