//! Freezing another process, letting it go on, and asking it to end.

use std::process::Command;

use super::{run, wait_until};

/// Returns once the process can do nothing more. The signal alone does not give that: each thread stops in its own
/// time, and can answer a query meanwhile.
pub fn freeze(process: u32) {
    signal(process, "STOP");
    wait_until("every thread to stop", || {
        let threads = std::fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
        threads.flat_map(|thread| std::fs::read_to_string(thread.path().join("stat"))).all(|stat| is_still(&stat))
    });
}

pub fn thaw(process: u32) {
    signal(process, "CONT");
}

/// Does not wait for the end.
pub fn ask_to_end(process: u32) {
    signal(process, "TERM");
}

/// Whether a thread's `stat` file says that it is stopped or has ended. The state follows the name in brackets.
fn is_still(stat: &str) -> bool {
    stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with(['T', 'Z', 'X']))
}

fn signal(process: u32, name: &str) {
    run(Command::new("sh").args(["-c", "kill -s \"$0\" \"$1\"", name, &process.to_string()]));
}
