//! The catalog against real servers: loading it, and following their DDL.

mod effects;
mod follower;
mod following;
mod loading;
mod renaming;
mod witnesses;
