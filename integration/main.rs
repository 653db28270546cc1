//! Tests of the real binary against real servers. `integration/test.sh` sets them up and runs these.

mod harness;

mod catalog;
mod commands;
mod deploy;
mod migrate;
mod privacy;
mod promise;
mod relay;
mod serve;
mod sink;
mod standby;
mod undo;
mod values;
