//! What a client or the source may send to the listener.

#![no_main]

use fkrelay::internals::protocol::{self, AuthSwitch, BinlogQuestions, Command, Credentials, Greeting, Hello};

libfuzzer_sys::fuzz_target!(|packet: &[u8]| {
    let _ = Command::parse(packet);
    let _ = BinlogQuestions::of(packet);
    if let Ok(hello) = Hello::parse(packet) {
        let rest = packet.get(Hello::BYTES..).unwrap_or_default();
        for credentials in [Credentials::at_login(hello, rest), Credentials::at_change(hello, rest)].iter().flatten() {
            let _ = (credentials.plugin(), credentials.withheld());
        }
    }
    let _ = Greeting::parse(packet).map(|greeting| greeting.for_client(true));
    let _ = AuthSwitch::parse(packet);
    let _ = (protocol::parse_row(packet), protocol::parse_error(packet));
    let _ = (protocol::status(packet), protocol::column_name(packet));
});
