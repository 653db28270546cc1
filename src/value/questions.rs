//! Many small questions to the source, in few queries.

use std::fmt::Display;

use rustc_hash::FxHashMap;

use super::partial::Slot;
use crate::base::{Error, Kind, Result};
use crate::sql::{Oracle, Row};

/// Stays below the servers' limit on the columns of one result.
const QUESTIONS_PER_QUERY: usize = 1000;
const QUERY_BYTES: usize = 512 << 10;
/// A query must fit `max_allowed_packet`, whose smallest default is 4 MiB.
const QUESTION_BYTES: usize = 3 << 20;
/// The codes of warnings about `utf8mb3` and the like, which say nothing about a value.
const DEPRECATIONS: [&str; 5] = ["1287", "1681", "3719", "3778", "4079"];
/// The codes for no database, an unknown column, bad syntax and an unknown function: no other value would fare better.
const FAULTS_OF_FORM: [u16; 4] = [1046, 1054, 1064, 1305];

/// SQL expressions that differ only in their values. Each is asked once, however often it is added.
#[derive(Default)]
pub struct Questions(FxHashMap<String, usize>);

enum Reply {
    Clean(Row),
    /// The source refused or warned, and so has changed some value in a way that a table might not.
    BadValue,
    BadForm,
}

impl Questions {
    /// Returns the place that its answer will have.
    pub fn add(&mut self, sql: String) -> usize {
        let next = self.0.len();
        *self.0.entry(sql).or_insert(next)
    }

    /// The text of each answer. It is unknown where the source refuses that question, or warns about it.
    pub fn ask(self, oracle: &mut Oracle) -> Result<Vec<Slot<'static>>> {
        let mut answers = vec![Slot::Unknown; self.0.len()];
        let questions: Vec<_> = self.0.into_iter().filter(|(sql, _)| sql.len() <= QUESTION_BYTES).collect();
        let mut groups = vec![&questions[..]];
        while let Some(group) = groups.pop().filter(|group| !group.is_empty()) {
            let (sql, count) = select(group.iter().map(|(sql, _)| sql).take(QUESTIONS_PER_QUERY / 4));
            let (asked, rest) = group.split_at(count);
            groups.extend(Some(rest).filter(|rest| !rest.is_empty()));
            match ask_cleanly(&sql, oracle)? {
                Reply::Clean(row) => {
                    for (at, (_, place)) in asked.iter().enumerate() {
                        answers[*place] = Slot::of(row.bytes(at)).owned();
                    }
                }
                // A warning does not say which value it is about, so halve the group until it does.
                Reply::BadValue if count > 1 => groups.extend([&asked[..count / 2], &asked[count / 2..]]),
                Reply::BadValue => {}
                Reply::BadForm => break,
            }
        }
        Ok(answers)
    }
}

pub fn ask_one(sql: String, oracle: &mut Oracle) -> Result<Slot<'static>> {
    let mut questions = Questions::default();
    let place = questions.add(sql);
    Ok(questions.ask(oracle)?.swap_remove(place))
}

/// The answer to each of `questions`, whatever the source may warn about.
pub fn select_each(mut questions: impl Iterator<Item = String>, oracle: &mut Oracle) -> Result<Vec<Option<Vec<u8>>>> {
    let mut answers = Vec::new();
    while let (sql, count @ 1..) = select(questions.by_ref().take(QUESTIONS_PER_QUERY)) {
        let row = oracle.ask(|connection| connection.row(&sql))?;
        answers.extend((0..count).map(|at| row.bytes(at).map(<[u8]>::to_vec)));
    }
    Ok(answers)
}

/// A query for as many of `questions` as it has room for, and their number.
fn select(mut questions: impl Iterator<Item = impl Display>) -> (String, usize) {
    let (mut sql, mut count) = (String::from("SELECT "), 0);
    while sql.len() < QUERY_BYTES
        && let Some(question) = questions.next()
    {
        sql += &format!("{}({question}) a", if count == 0 { "" } else { ", " });
        count += 1;
    }
    (sql, count)
}

fn ask_cleanly(sql: &str, oracle: &mut Oracle) -> Result<Reply> {
    let answer = oracle.ask(|connection| {
        // MariaDB keeps old warnings until a statement uses a table.
        connection.execute("DO (SELECT 1 FROM (SELECT 1) t)")?;
        let row = connection.row(sql)?;
        let warnings = connection.rows("SHOW WARNINGS")?;
        let is_harmless = |warning: &Row| warning.text(0) == "Note" || DEPRECATIONS.contains(&warning.text(1).as_str());
        if let Some(warning) = warnings.iter().find(|warning| !is_harmless(warning)) {
            return Err(Error::new(Kind::Source, warning.text(2)).with_server_code(warning.number(1)?));
        }
        // The list is cut at `max_error_count`, so harmless ones can crowd out another.
        let is_whole =
            warnings.is_empty() || connection.row("SHOW COUNT(*) WARNINGS")?.number::<usize>(0)? <= warnings.len();
        Ok(if is_whole { Reply::Clean(row) } else { Reply::BadValue })
    });
    match answer {
        Err(error) if error.kind() == Kind::Source && error.server_code().is_some() => {
            tracing::debug!("the source cannot evaluate an expression: {}", error.cause());
            let is_of_form = error.server_code().is_some_and(|code| FAULTS_OF_FORM.contains(&code));
            Ok(if is_of_form { Reply::BadForm } else { Reply::BadValue })
        }
        other => other,
    }
}
