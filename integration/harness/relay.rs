//! The `fkrelay` binary, run as a user would.

use std::fs::{self, File};
use std::io::PipeReader;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{Server, Sql, ask_to_end, run, scratch_folder, wait_for, wait_until};

/// `TEST_BINARY` puts another build, such as a release build, through the long runs.
pub fn fkrelay() -> Command {
    let binary = std::env::var_os("TEST_BINARY").unwrap_or_else(|| env!("CARGO_BIN_EXE_fkrelay").into());
    let mut command = Command::new(binary);
    // No test's server has a public certificate, and loading the system's takes longer than a short run.
    command.env("SSL_CERT_FILE", "/dev/null");
    command
}

pub const STOPS: &str = "shadow.on_gap = 'stop'\n";

/// One data directory and config, which may be run many times.
pub struct Relay {
    pub source: String,
    home: TempDir,
}

impl Relay {
    pub fn new(server: &Server) -> Self {
        Self::with_config(server, "")
    }

    /// One that stops where it would heal.
    pub fn stopping(server: &Server) -> Self {
        Self::with_config(server, STOPS)
    }

    pub fn with_config(server: &Server, toml: &str) -> Self {
        Self::in_folder(scratch_folder(), server, toml)
    }

    /// One whose files are not in memory, so that syncs take time and reads can wait.
    pub fn on_disk(server: &Server, toml: &str) -> Self {
        Self::in_folder(TempDir::new().unwrap(), server, toml)
    }

    fn in_folder(home: TempDir, server: &Server, toml: &str) -> Self {
        let relay = Self { source: server.url(), home };
        relay.set_config(toml);
        relay
    }

    pub fn set_config(&self, toml: &str) {
        fs::write(self.home.path().join("fkrelay.toml"), toml).unwrap();
    }

    pub fn home(&self) -> &Path {
        self.home.path()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    /// `fkrelay SUBCOMMAND` with this source, data directory and config.
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = fkrelay();
        command.args([subcommand, "--source", &self.source, "--data-dir"]).arg(self.data_dir());
        command.arg("--config").arg(self.home.path().join("fkrelay.toml"));
        command
    }

    /// Starts `fkrelay run ARGUMENTS`.
    pub fn start(&self, arguments: &[&str]) -> Running {
        Running::start(self.command("run").args(arguments))
    }

    /// Starts `fkrelay run ARGUMENTS`, whose threads wait at the crash point `point` until `release`.
    pub fn start_held(&self, point: &str, arguments: &[&str]) -> Running {
        Running::start(self.holding(self.command("run").args(arguments), point))
    }

    /// Has `command` wait at the crash point `point` until `release`.
    pub fn holding<'a>(&self, command: &'a mut Command, point: &str) -> &'a mut Command {
        command.env("HOLD_POINT", format!("{point}:{}", self.hold().display()))
    }

    /// Makes the file that `release` removes.
    pub fn hold(&self) -> PathBuf {
        let file = self.home.path().join("hold");
        fs::write(&file, "").unwrap();
        file
    }

    pub fn release(&self) {
        fs::remove_file(self.home.path().join("hold")).unwrap();
    }

    /// What `fkrelay status` says.
    pub fn status(&self) -> Value {
        serde_json::from_str(&run(self.command("status").arg("--format=json"))).unwrap()
    }

    /// Waits until `running` has logged all that `sql`'s server has, and its sink has delivered that.
    #[track_caller]
    pub fn wait_for_present(&self, running: &mut Running, sql: &mut Sql) {
        let end = sql.0.binlog_status().unwrap().position.to_string();
        running.wait_until_following();
        running.wait_until("the source's present", |_| {
            let status = self.status();
            let is_delivered = ["stdout", "kafka"].iter().any(|sink| status["readers"][sink]["lag_bytes"] == 0);
            status["source"]["position"] == end && is_delivered
        });
    }

    /// Runs `fkrelay SUBCOMMAND ARGUMENTS` to its end.
    pub fn ask(&self, subcommand: &str, arguments: &[&str]) -> Finished {
        Running::start(self.command(subcommand).args(arguments)).wait()
    }

    pub fn check(&self) -> Finished {
        Running::start(&mut self.command("check")).wait()
    }

    pub fn try_catch_up(&self) -> Finished {
        self.start(&["--until", "caught-up"]).wait()
    }

    /// Everything in the log, once, whatever was printed before.
    #[track_caller]
    pub fn whole_log(&self) -> Vec<Value> {
        self.try_whole_log().succeeded().events()
    }

    pub fn try_whole_log(&self) -> Finished {
        let start = r#"{"position":{"file":1,"offset":4},"delivered":0}"#;
        fs::write(self.data_dir().join("log/cursor-stdout.json"), start).unwrap();
        self.try_catch_up()
    }

    /// Runs until caught up, which must succeed, and returns the JSON values printed.
    #[track_caller]
    pub fn catch_up(&self) -> Vec<Value> {
        self.try_catch_up().succeeded().events()
    }
}

/// Any program, with its output in files. It is killed when dropped.
pub struct Running {
    process: Child,
    output: TempDir,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        Self::start_with(command, None)
    }

    /// With a standard output that nobody reads, unless it is through the pipe's end that is returned.
    pub fn start_blocked(command: &mut Command) -> (Self, PipeReader) {
        let (reader, writer) = std::io::pipe().unwrap();
        let running = Self::start_with(command, Some(writer.into()));
        // The command would keep the pipe open.
        command.stdout(Stdio::null());
        (running, reader)
    }

    fn start_with(command: &mut Command, stdout: Option<Stdio>) -> Self {
        let output = scratch_folder();
        let file = |name| File::create(output.path().join(name)).unwrap();
        let stdout = stdout.unwrap_or(file("stdout").into());
        let process = command.stdin(Stdio::null()).stdout(stdout).stderr(file("stderr")).spawn();
        Self { process: process.unwrap_or_else(|error| panic!("{command:?}: {error}")), output }
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(name)).unwrap()).into_owned()
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    /// The JSON values on the whole lines printed so far.
    pub fn events(&self) -> Vec<Value> {
        parse_lines(&self.stdout())
    }

    /// A number from one of the process's files in `/proc`, such as `VmHWM` in `status`.
    pub fn figure(&self, file: &str, name: &str) -> u64 {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.id())).unwrap();
        text.lines().find_map(|line| line.strip_prefix(name)?[1..].split_whitespace().next()?.parse().ok()).unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some()
    }

    /// Waits for `condition`, and fails at once if the program ends first.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> bool) {
        wait_until(what, || {
            let has_ended = self.has_ended();
            let holds = condition(self);
            assert!(holds || !has_ended, "ended while waiting for {what}:\n{}", self.stderr());
            holds
        });
    }

    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        self.wait_until(text, |running| running.stderr().contains(text));
    }

    /// Waits until fkrelay has its snapshot and is reading the binlog.
    #[track_caller]
    pub fn wait_until_following(&mut self) {
        self.wait_for_log("following the binlog");
    }

    pub fn wait(self) -> Finished {
        self.try_wait().unwrap_or_else(|stderr| panic!("the program does not end:\n{stderr}"))
    }

    /// Fails with the program's messages if it does not end.
    pub fn try_wait(mut self) -> Result<Finished, String> {
        let deadline = std::time::Instant::now() + super::patience() - std::time::Duration::from_secs(1);
        let status = wait_for("the program to end", || {
            let status = self.process.try_wait().unwrap();
            (status.is_some() || std::time::Instant::now() >= deadline).then_some(status)
        });
        Ok(Finished { code: status.ok_or_else(|| self.stderr())?.code(), stdout: self.stdout(), stderr: self.stderr() })
    }

    pub fn terminate(self) -> Finished {
        ask_to_end(self.id());
        self.wait()
    }

    /// `kill -9`.
    pub fn kill(mut self) -> Finished {
        self.process.kill().unwrap();
        self.wait()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self
    }

    /// It stopped with this kind's exit code, and said each of `mentions`.
    #[track_caller]
    pub fn stopped_with(self, kind: fkrelay::internals::base::Kind, mentions: &[&str]) -> Self {
        assert_eq!(self.code, Some(kind.exit_code().into()), "{}", self.stderr);
        for text in mentions {
            assert!(self.stderr.contains(text), "no {text:?} in:\n{}", self.stderr);
        }
        self
    }

    pub fn events(&self) -> Vec<Value> {
        parse_lines(&self.stdout)
    }
}

/// The JSON values on the whole lines of `output`.
pub fn parse_lines(output: &str) -> Vec<Value> {
    let whole_lines = output.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole_lines.map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{line}: {error}"))).collect()
}
