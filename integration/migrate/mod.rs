//! `fkrelay migrate`, held against a control schema that gets the same writes and the server's own ALTER.

mod club;
mod kills;
mod kinds;
mod pacing;
mod refusals;
mod rows;
mod slow_swap;
mod stream;
mod writers;
