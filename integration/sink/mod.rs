//! stdout and Kafka, held against a real broker, Debezium and Maxwell.

#[allow(dead_code)]
pub mod broker;
#[allow(dead_code)]
pub mod peers;
