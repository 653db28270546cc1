//! A bar on the terminal while tables are being read.

use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use super::output;
use crate::base::{Result, Stop, threads};
use crate::chunk::Progress;
use crate::config::Config;
use crate::ops::{LogFormat, Status};

const LOOK_EVERY: Duration = Duration::from_millis(250);
const FIRST_REPORT_AFTER: Duration = Duration::from_secs(2);
const REPORT_EVERY: Duration = Duration::from_secs(30);

static SCREEN: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Standard error, with the bar kept below what is written.
pub(super) struct AboveBar;

impl Write for AboveBar {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        SCREEN.suspend(|| io::stderr().write_all(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Prints to standard output, which may be the bar's terminal.
pub(super) fn print_above(text: &str) -> Result<()> {
    SCREEN.suspend(|| output::print(text))
}

/// Runs `work`, and meanwhile shows what `look` finds, if standard error is a terminal for people.
pub(super) fn during<T>(
    config: &Config,
    look: impl Fn() -> Option<Progress> + Send + 'static,
    work: impl FnOnce() -> T,
) -> T {
    if !io::stderr().is_terminal() || !matches!(config.ops.log_format, LogFormat::Text) {
        return work();
    }
    let is_over = Stop::default();
    let stop = is_over.clone();
    let drawing = threads::spawn("progress-bar", move || {
        let mut bar: Option<ProgressBar> = None;
        while stop.sleep(LOOK_EVERY).is_ok() {
            match look() {
                Some(progress) => draw(bar.get_or_insert_with(new_bar), progress),
                None => bar.take().into_iter().for_each(remove),
            }
        }
        bar.into_iter().for_each(remove);
        Ok(())
    });
    let outcome = work();
    is_over.request();
    // The work does not depend on the bar.
    let _ = drawing.and_then(threads::join);
    outcome
}

/// The same for work that the fkrelay in the data directory does, or else this process. It also logs what holds that up.
pub(super) fn during_request<T>(config: &Config, work: impl FnOnce() -> T) -> T {
    let (path, is_over) = (config.data_dir.clone().unwrap_or_default(), Stop::default());
    let (watched, stop) = (path.clone(), is_over.clone());
    // The work does not depend on this thread, nor wait for it.
    let _ = threads::spawn("hold-ups", move || {
        let mut pause = FIRST_REPORT_AFTER;
        while stop.sleep(pause).is_ok() {
            if let Some(hold_up) = Status::read(&watched)?.hold_up() {
                tracing::info!("waiting for {hold_up}");
                pause = REPORT_EVERY;
            }
        }
        Ok(())
    });
    let outcome = during(config, move || own_progress().or_else(|| Status::read(&path).ok()?.snapshot), work);
    is_over.request();
    outcome
}

/// The progress of this process.
pub(super) fn own_progress() -> Option<Progress> {
    Progress::of(&prometheus::gather())
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("[{bar:24}] {wide_msg}").unwrap_or_else(|_| ProgressStyle::default_bar());
    SCREEN.add(ProgressBar::new(1).with_style(style.progress_chars("=> ")))
}

fn draw(bar: &ProgressBar, progress: Progress) {
    bar.set_length(progress.rows_left.map_or(u64::MAX, |left| progress.rows_done + left.max(1)));
    bar.set_position(progress.rows_done);
    bar.set_message(progress.to_string());
}

fn remove(bar: ProgressBar) {
    bar.finish_and_clear();
    SCREEN.remove(&bar);
}
