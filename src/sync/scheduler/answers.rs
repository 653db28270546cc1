//! Taking the requests of `verify`, `keep` and `snapshot`, and answering or refusing them.

use super::Scheduler;
use crate::base::{Error, Result, Retry};
use crate::catalog::TableName;
use crate::log::LogWriter;
use crate::state::State;
use crate::sync::requests::{Request, VerifyRequest};
use crate::sync::verification::{Stage, Verification};
use crate::table_state::Reason;

impl Scheduler {
    /// Whoever asked may have gone, so no reply need arrive.
    pub fn take(&mut self, request: Request, state: &mut State, writer: &LogWriter) -> Result<()> {
        match request {
            Request::Verify(VerifyRequest { reply, tables, .. })
                if !tables.is_all() && !state.catalog.tables().any(|table| tables.matches(&table.name)) =>
            {
                let remedy = r"patterns are regular expressions for DB.TABLE, such as 'app\.orders' or 'app\..*'";
                _ = reply.send(Err(Error::config("no table matches").remedy(remedy)));
            }
            Request::Verify(request) => {
                self.end_verification();
                self.verification = Some(Verification { request, stage: Stage::Asked });
            }
            Request::Tables(reply) => _ = reply.send(state.catalog.tables().cloned().collect()),
            Request::Compare(table, reply) => self.comparer.iter().for_each(|it| it.ask(table.clone(), reply.clone())),
            Request::Keep(request) => match request.apply(state)? {
                Ok(()) => self.keeps.push(request),
                refusal => _ = request.reply.send(refusal),
            },
            Request::Snapshot(request) => match request.apply(state, writer.log().is_in_first_snapshot()) {
                Ok(()) => self.snapshots.push(request),
                refusal => _ = request.reply.send(refusal),
            },
        }
        Ok(())
    }

    pub(super) fn end_verification(&mut self) -> Option<Verification> {
        self.jobs.retain(|job| job.reason != Reason::Verify);
        self.loader.end_checksums();
        self.verification.take()
    }

    /// Answers each request with `error`. A requested snapshot goes on all the same.
    pub fn refuse_requests(&mut self, error: &Error) {
        self.refuse_verification(error);
        self.refuse_requests_for(|_| true, error);
    }

    pub(super) fn refuse_verification(&mut self, error: &Error) {
        self.verify_retry = Retry::default();
        self.end_verification().into_iter().for_each(|it| _ = it.request.reply.send(Err(error.clone())));
    }

    pub(super) fn refuse_requests_for(&mut self, is_concerned: impl Fn(&TableName) -> bool, error: &Error) {
        let keeps = self.keeps.extract_if(.., |request| is_concerned(&request.table)).map(|request| request.reply);
        let snapshots = self.snapshots.extract_if(.., |request| is_concerned(&request.table));
        keeps.chain(snapshots.map(|request| request.reply)).for_each(|reply| _ = reply.send(Err(error.clone())));
    }

    pub(super) fn is_requested(&self, name: &TableName) -> bool {
        self.verification.as_ref().is_some_and(|verification| verification.awaits(name))
            || self.snapshots.iter().any(|request| request.table == *name)
            || self.keeps.iter().any(|request| request.table == *name)
    }

    pub(super) fn answer_requests(&mut self, state: &mut State, writer: &mut LogWriter) -> Result<()> {
        if self.verification.as_ref().is_some_and(|verification| verification.is_done(state)) {
            writer.sync()?;
            self.end_verification().into_iter().for_each(Verification::answer);
        }
        for (name, error) in std::mem::take(&mut self.loader.refused) {
            tracing::warn!("the requested snapshot of {name} was given up: {}", error.cause());
            let requests = self.snapshots.extract_if(.., |request| request.table == name);
            requests.for_each(|request| _ = request.reply.send(Err(error.clone())));
        }
        for request in std::mem::take(&mut self.snapshots) {
            match request.outcome(state) {
                Some(outcome) => _ = request.reply.send(writer.sync().and(outcome)),
                None => self.snapshots.push(request),
            }
        }
        for request in std::mem::take(&mut self.keeps) {
            match request.outcome(state)? {
                Some(outcome) => _ = request.reply.send(outcome),
                None => self.keeps.push(request),
            }
        }
        Ok(())
    }
}
