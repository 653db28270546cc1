use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    // What fkrelay writes holds users' rows: it is for the owner alone, whatever mask was inherited.
    // SAFETY: umask takes no pointer and cannot fail.
    unsafe { libc::umask(0o077) };
    fkrelay::cli::main()
}
