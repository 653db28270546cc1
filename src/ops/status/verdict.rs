//! The first line of `fkrelay status`, which answers "is all well?".
//!
//! The command judges, and not the running fkrelay, so that an older one gets a verdict too.

use std::fmt;

use serde::Serialize;

use super::{RunState, Status};
use crate::inspect::counted;
use crate::sink::Role;

/// Less than these is usual under load.
const LONG_LAG_SECONDS: u64 = 60;
const LONG_WAIT_SECONDS: u64 = 10;

/// A status, headed by what it amounts to.
#[derive(Serialize)]
pub struct JudgedStatus {
    verdict: Verdict,
    summary: String,
    #[serde(flatten)]
    status: Status,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Well,
    NotReady,
    NeedsAttention,
}

impl Status {
    pub fn with_verdict(self) -> JudgedStatus {
        let (verdict, summary) = match (self.problems(), self.unfinished_work()) {
            (problems, _) if !problems.is_empty() => {
                (Verdict::NeedsAttention, format!("Needs attention: {}.", problems.join("; ")))
            }
            (_, work) if !work.is_empty() => (Verdict::NotReady, format!("Not ready yet: {}.", work.join("; "))),
            _ => (Verdict::Well, "All is well.".to_owned()),
        };
        JudgedStatus { verdict, summary, status: self }
    }

    /// What may need a person, the gravest first. The details are left to the lines below, since they can be long.
    fn problems(&self) -> Vec<String> {
        let failures = self.failures.iter();
        let failures = failures.map(|(part, it)| format!("the part `{part}` has failed with code {}", it.exit_code));
        let Some(process) = &self.process else {
            return ["fkrelay is not running".to_owned()].into_iter().chain(failures).collect();
        };
        let mut problems = Vec::from_iter(failures);
        if matches!(self.state, RunState::NotReady) && !self.is_in_first_snapshot {
            problems.push("fkrelay is not following the source".to_owned());
        }
        let waits = self.waits.iter().filter(|(_, wait)| wait.seconds >= LONG_WAIT_SECONDS);
        problems.extend(waits.map(|(peer, wait)| format!("fkrelay has waited {} s on {peer}", wait.seconds)));
        // A first snapshot is read faster than it is delivered, and may hold the stream up.
        let long = |lag: Option<u64>| lag.filter(|&seconds| seconds >= LONG_LAG_SECONDS && !self.is_in_first_snapshot);
        let source_lag = long(self.source.as_ref().and_then(|source| source.lag_seconds));
        problems.extend(source_lag.map(|seconds| format!("fkrelay is {seconds} s behind the source")));
        problems.extend(long(process.sink_lag_seconds).map(|seconds| format!("the sink is {seconds} s behind")));
        let differing = process.differing_rows.filter(|&rows| rows > 0);
        problems.extend(differing.map(|rows| format!("`verify` has found a difference in {}", counted(rows, "row"))));
        if !self.tables_set_aside.is_empty() {
            problems.push(format!("fkrelay has set {} aside", counted(self.tables_set_aside.len(), "table")));
        }
        let standby = self.member.as_ref().filter(|member| member.role == Role::Standby);
        if standby.is_some_and(|member| !member.differing_settings.is_empty()) {
            problems.push("this standby's settings differ from the leader's".to_owned());
        }
        // A standby takes no backups, so it would never get rid of a failure from its time as the leader.
        if standby.is_none() && self.backup.as_ref().is_some_and(|backup| backup.failure.is_some()) {
            problems.push("the last backup has failed".to_owned());
        }
        problems
    }

    /// What fkrelay finishes by itself.
    fn unfinished_work(&self) -> Vec<String> {
        if self.is_in_first_snapshot {
            return vec!["fkrelay is taking the first snapshot".to_owned()];
        }
        let election = self.member.as_ref().and_then(|member| match member.role {
            Role::Candidate => Some("Kafka has not named a leader"),
            Role::Standby if !member.can_take_over => Some("this standby is catching up with the leader"),
            Role::Standby | Role::Leader => None,
        });
        let owed = self.process.as_ref().and_then(|it| it.tables_due.max(it.tables_awaiting_reread));
        let owed = owed.filter(|&tables| tables > 0);
        let owed = owed.map(|tables| format!("fkrelay is checking {} against the source", counted(tables, "table")));
        election.map(str::to_owned).into_iter().chain(owed).collect()
    }
}

impl fmt::Display for JudgedStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n{}", self.summary, self.status)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// The first line for a healthy fkrelay's answer, with some fields replaced.
    fn first_line(changes: &[(&str, Value)]) -> String {
        let mut answer = json!({
            "state": "following",
            "process": {"id": 1, "version": "0.1.0", "uptime_seconds": 9},
            "source": {"connected": true, "gtids": ""},
        });
        for (path, value) in changes {
            *path.split('.').fold(&mut answer, |parent, key| &mut parent[key]) = value.clone();
        }
        let status: Status = serde_json::from_value(answer).unwrap();
        status.with_verdict().to_string().lines().next().unwrap().to_owned()
    }

    fn member(role: &str, can_take_over: bool, differing_settings: &[&str]) -> (&'static str, Value) {
        let member = json!({
            "role": role, "can_take_over": can_take_over, "differing_settings": differing_settings,
            "lag_seconds": 0, "tables_in_doubt": 0,
        });
        ("member", member)
    }

    #[test]
    fn each_trouble_is_named() {
        for (change, words) in [
            (("source.lag_seconds", json!(60)), "fkrelay is 60 s behind the source"),
            (("process.sink_lag_seconds", json!(61)), "the sink is 61 s behind"),
            (("waits.kafka", json!({"seconds": 10, "what": "a\nb"})), "fkrelay has waited 10 s on kafka"),
            (("tables_set_aside", json!({"app.t": "why"})), "fkrelay has set 1 table aside"),
            (("backup.failure", json!("why")), "the last backup has failed"),
            (member("standby", true, &["name"]), "this standby's settings differ from the leader's"),
        ] {
            assert_eq!(first_line(&[change]), format!("Needs attention: {words}."));
        }
    }

    #[test]
    fn work_that_ends_by_itself_raises_no_alarm() {
        for (change, words) in [
            (member("candidate", false, &[]), "Kafka has not named a leader"),
            (member("standby", false, &[]), "this standby is catching up with the leader"),
            (("process.tables_due", json!(2)), "fkrelay is checking 2 tables against the source"),
        ] {
            assert_eq!(first_line(&[change]), format!("Not ready yet: {words}."));
        }
        let usual = [
            ("source.lag_seconds", json!(59)),
            ("waits.source", json!({"seconds": 9, "what": ""})),
            ("backup.failure", json!("why")),
            member("standby", true, &[]),
        ];
        assert_eq!(first_line(&usual), "All is well.");
    }
}
