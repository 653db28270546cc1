use std::process::ExitCode;

use fkrelay::Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn main() -> ExitCode {
    // What fkrelay writes holds users' rows: it is for the owner alone, whatever mask was inherited.
    // SAFETY: umask takes no pointer and cannot fail.
    unsafe { libc::umask(0o077) };
    // mysql_async keeps up to 128 buffers, and by default 4 MiB of each that has once held a large row.
    // SAFETY: no other thread exists yet.
    unsafe { std::env::set_var("MYSQL_ASYNC_BUFFER_SIZE_CAP", "262144") };
    Allocator::prepare();
    fkrelay::run_command()
}
