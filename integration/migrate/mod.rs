//! `fkrelay migrate`, held against a control schema that gets the same writes and the server's own ALTER.

mod club;
mod conversions;
mod frameworks;
mod keys;
mod kills;
mod kinds;
mod like_alter;
mod other_servers;
mod pacing;
mod pipelines;
mod refusals;
mod reverts;
mod rows;
mod slow_swap;
mod stored;
mod stream;
mod twins;
mod unlogged;
mod writers;
