//! Maxwell's settings.

use super::patterns::{embedded, split_patterns};
use super::translation::Translation;

/// The beginnings of the settings that bear on filters, masks, keys or TLS.
const WEIGHTY: [&str; 13] = [
    "filter",
    "include_",
    "exclude_",
    "blacklist_",
    "javascript",
    "encrypt",
    "kafka_key_format",
    "ssl",
    "replication_ssl",
    "kafka.security.protocol",
    "kafka.ssl.truststore",
    "kafka.ssl.keystore",
    "kafka.ssl.ca",
];

pub(super) fn translate(it: &mut Translation) {
    // With a server of its own for its state, it reads the binlog under other names. Only TLS is inherited.
    let prefix = if it.peek("replication_host").is_some() { "replication_" } else { "" };
    let names = ["host", "port", "user", "password"].map(|name| format!("{prefix}{name}"));
    // Two of them in one Kafka cluster would otherwise take each other for their own earlier runs.
    let identity = [it.peek("client_id").or(Some("maxwell")), it.peek(&names[0]), it.peek(&names[1])];
    let identity = Vec::from_iter(identity.into_iter().flatten()).join("-");
    it.set("output.name", identity.replace(|letter: char| !letter.is_ascii_alphanumeric(), "-"));
    it.source(names.each_ref().map(String::as_str));
    ["host", "port", "user", "password"].into_iter().for_each(|name| drop(it.take(name)));
    for name in ["ssl", "replication_ssl"] {
        it.choice(
            name,
            "source.tls.mode",
            "disabled preferred required verify_ca=verify-ca verify_identity=verify-identity",
        );
    }
    it.set("output.format", "maxwell");
    if it.take_if("producer", &["kafka"]) {
        it.text("kafka.bootstrap.servers", "kafka.brokers");
        it.kafka_security("kafka.security.protocol");
        it.choice("kafka.compression.type", "kafka.compression", "none gzip snappy lz4 zstd");
    }
    it.take_if("producer", &["stdout"]);
    if let Some(topic) = it.take("kafka_topic") {
        it.set("output.topic", topic.replace("%{", "{"));
    }
    it.choice("producer_partition_by", "output.maxwell.partition_by", "database table primary_key=primary-key");
    it.switch("output_ddl", "output.schema_changes");
    it.switch("output_binlog_position", "output.maxwell.position");
    it.switch("output_gtid_position", "output.maxwell.gtid");
    it.switch("output_server_id", "output.maxwell.server_id");
    it.switch("output_thread_id", "output.maxwell.thread_id");
    filter(it);
    let own_database = it.take("schema_database").unwrap_or("maxwell".to_owned());
    it.add("output.exclude_databases", [format!("(?-i){}", regex::escape(&own_database))]);
    exclude_columns(it);
    for name in ["client_id", "replica_server_id", "gtid_mode", "kafka_version", "log_level"] {
        it.take(name);
    }
    it.take_if("kafka_key_format", &["hash"]);
    it.take_if("encrypt", &["none"]);
    let is_weighty = |name: &str, value: &str| {
        WEIGHTY.iter().any(|start| name.starts_with(start))
            || (name.ends_with("jdbc_options") && value.to_lowercase().contains("ssl"))
    };
    it.refuse_left(is_weighty, "has no equivalent, or none for its value");
}

fn unquoted(text: &str) -> &str {
    ['`', '\'', '"'].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(text)
}

fn between_slashes(name: &str) -> Option<&str> {
    name.strip_prefix('/')?.strip_suffix('/')
}

/// An expression must match a column's whole name.
fn exclude_columns(it: &mut Translation) {
    let Some(names) = it.peek("exclude_columns").map(split_patterns) else { return };
    let pattern =
        |name: &String| between_slashes(name).map_or_else(|| Some(regex::escape(name)), |it| embedded(it, ""));
    let Some(patterns) = names.iter().map(pattern).collect::<Option<Vec<_>>>() else { return };
    it.take("exclude_columns");
    it.set("output.unfiltered_keys", true);
    it.add_patterns(
        "exclude_columns",
        "output.exclude_columns",
        patterns.iter().map(|it| format!(r"(?-i).*\..*\.{it}")),
    );
}

/// `name` is `*`, an expression between slashes that may match any part of a name, or else one for the whole.
fn pattern(name: &str) -> Option<String> {
    match between_slashes(name) {
        Some(expression) => embedded(expression, ".*"),
        None if name == "*" => Some(".*".to_owned()),
        None => embedded(&format!("^{}$", unquoted(name)), ".*"),
    }
}

/// In Maxwell the last rule that matches decides. fkrelay can say that only if no `include` follows an `exclude` of less than all.
fn filter(it: &mut Translation) {
    let name = r#"(/[^/]*/|`[^`]*`|'[^']*'|"[^"]*"|[^./\s=]+)"#;
    let Ok(rule) = regex::Regex::new(&format!(r"^(include|exclude|blacklist)\s*:\s*{name}\.{name}$")) else { return };
    let Some(rules) = it.peek("filter").map(|rules| split_patterns(unquoted(rules))) else { return };
    let (mut excludes_all, mut included, mut excluded) = (false, Vec::new(), Vec::new());
    for text in &rules {
        let Some((_, [verb, database, table])) = rule.captures(text).map(|it| it.extract()) else { return };
        let Some((databases, tables)) = pattern(database).zip(pattern(table)) else { return };
        let tables = format!(r"(?-i){databases}\.{tables}");
        match (verb, database, table) {
            ("include", ..) if !excluded.is_empty() => return,
            ("include", ..) => included.push(tables),
            (_, "*", "*") if included.is_empty() => (excludes_all, excluded) = (true, Vec::new()),
            _ => excluded.push(tables),
        }
    }
    if excludes_all && included.is_empty() {
        return;
    }
    it.take("filter");
    it.add_patterns("filter", "output.include_tables", included.into_iter().filter(|_| excludes_all));
    it.add_patterns("filter", "output.exclude_tables", excluded);
}
