//! fkrelay during one seed: live, paused, killed and started again.

use std::process::Command;

use fastrand::Rng;
use fkrelay::internals::binlog::SourcePosition;
use fkrelay::internals::{Endpoint, TlsMode};
use serde_json::Value;

use crate::harness::{Finished, Relay, Running, Server, Sql, free_port, freeze, thaw, wait_until};

pub struct Process {
    pub kills: usize,
    running: Option<Running>,
    is_paused: bool,
    relay: Relay,
    source: Sql,
    environment: Vec<(String, String)>,
    rng: Rng,
    /// The standard error of the runs that have ended.
    messages: String,
}

impl Process {
    pub fn new(source: &Server, environment: &[(&str, &str)], mut rng: Rng) -> Self {
        // Tables this small are sorted and read before the next write, unless the threads are held back.
        let slow = rng.bool().then_some(&("SLOW_POINTS", "shadow-sorted,reread-stored"));
        let environment = environment.iter().chain(slow).map(|&(name, value)| (name.into(), value.into())).collect();
        let (relay, messages) = (Relay::new(source), String::new());
        Self { kills: 0, running: None, is_paused: false, relay, source: source.sql(), environment, rng, messages }
    }

    pub fn take_snapshot(&mut self, config: &str) -> Result<(), String> {
        self.relay.set_config(config);
        self.catch_up()
    }

    fn command(&self, subcommand: &str) -> Command {
        let mut command = self.relay.command(subcommand);
        command.envs(self.environment.iter().cloned());
        command
    }

    /// Lets fkrelay work, whatever held it, and does not wait for it.
    pub fn resume(&mut self) {
        match &self.running {
            None => self.running = Some(Running::start(&mut self.command("run"))),
            Some(running) if self.is_paused => thaw(running.id()),
            Some(_) => {}
        }
        self.is_paused = false;
    }

    /// Maybe changes what fkrelay is doing. Returns whether it has caught up.
    pub fn disturb(&mut self) -> Result<bool, String> {
        let is_live = self.running.is_some() && !self.is_paused;
        match (self.rng.u8(..40), is_live) {
            (0..=1, _) => {
                self.kill()?;
                self.resume();
            }
            (2..=3, true) => self.kill()?,
            (4..=5, true) => {
                freeze(self.running.as_ref().unwrap().id());
                self.is_paused = true;
            }
            (2..=3, false) => self.resume(),
            (6..=13, true) | (4, false) => return self.catch_up().map(|()| true),
            _ => {}
        }
        Ok(false)
    }

    fn kill(&mut self) -> Result<(), String> {
        let Some(running) = self.running.take() else { return Ok(()) };
        self.kills += 1;
        self.require_exit(running.kill(), None).map(drop)
    }

    /// Waits until the log has all that the source has committed.
    pub fn catch_up(&mut self) -> Result<(), String> {
        self.resume();
        let end = self.source.0.binlog_status().unwrap().position.to_string();
        self.wait_until("fkrelay to catch up", |running, relay| {
            running.stderr().contains("following the binlog") && position(relay).is_some_and(|position| position == end)
        })
    }

    /// Starts fkrelay for replication clients, and returns its port and the end of its log. It then has no sink, and
    /// would log no rows of a snapshot or a re-read, so the other runs do not listen.
    pub fn listen(&mut self, source: &Server) -> Result<(u16, SourcePosition), String> {
        let mut endpoint = Endpoint { port: free_port(), ..source.endpoint() };
        endpoint.tls.mode = Some(TlsMode::Disabled);
        self.running = Some(Running::start(self.command("run").args(["--listen", &endpoint.port.to_string()])));
        self.wait_until("fkrelay to listen", |running, _| {
            ["serving clients", "following the binlog"].iter().all(|text| running.stderr().contains(text))
        })?;
        Ok((endpoint.port, Sql::connect(&endpoint).0.binlog_status().unwrap().position))
    }

    fn wait_until(&mut self, what: &str, condition: impl Fn(&Running, &Relay) -> bool) -> Result<(), String> {
        let running = self.running.as_mut().unwrap();
        wait_until(what, || running.has_ended() || condition(running, &self.relay));
        if !running.has_ended() {
            return Ok(());
        }
        let ended = self.running.take().unwrap().wait();
        self.messages.push_str(&ended.stderr);
        Err(describe(&ended))
    }

    /// Lets fkrelay catch up, stops it, and returns each event of its log once.
    pub fn whole_log(&mut self) -> Result<Vec<Value>, String> {
        self.catch_up()?;
        let stopped = self.running.take().unwrap().terminate();
        self.require_exit(stopped, Some(0))?;
        Ok(self.require_exit(self.relay.try_whole_log(), Some(0))?.events())
    }

    pub fn verify(&mut self) -> Result<(), String> {
        let verified = Running::start(&mut self.command("verify")).wait();
        let report = verified.stdout.clone();
        self.require_exit(verified, Some(0)).map(drop).map_err(|why| format!("verify: {why}\n{report}"))
    }

    fn require_exit(&mut self, run: Finished, code: Option<i32>) -> Result<Finished, String> {
        self.messages.push_str(&format!("{}-- ended with {:?}\n", run.stderr, run.code));
        if run.code == code { Ok(run) } else { Err(describe(&run)) }
    }

    /// The standard error of every run so far.
    pub fn messages(&self) -> String {
        format!("{}{}", self.messages, self.running.as_ref().map(Running::stderr).unwrap_or_default())
    }
}

/// How far fkrelay has read. `status` may fail while fkrelay is stopping, which must not hide why it does.
fn position(relay: &Relay) -> Option<Value> {
    let output = relay.command("status").arg("--format=json").output().unwrap();
    Some(serde_json::from_slice::<Value>(&output.stdout).ok()?["source"]["position"].take())
}

fn describe(run: &Finished) -> String {
    let lines: Vec<&str> = run.stderr.lines().collect();
    format!("exit code {:?}: {}", run.code, lines[lines.len().saturating_sub(2)..].join("\n"))
}
