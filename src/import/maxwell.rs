//! Maxwell's settings.

use super::translation::{Translation, split_patterns};

pub(super) fn translate(it: &mut Translation) {
    // With a server of its own for its state, it reads the binlog under other names.
    if it.peek("replication_host").is_some() {
        ["host", "port", "user", "password", "ssl"].into_iter().for_each(|name| drop(it.take(name)));
        it.source(["replication_host", "replication_port", "replication_user", "replication_password"]);
    } else {
        it.source(["host", "port", "user", "password"]);
    }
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
    it.add("output.exclude_tables", [format!(r"{}\..*", regex::escape(&own_database))]);
    let columns = split_patterns(&it.take("exclude_columns").unwrap_or_default());
    it.add("output.exclude_columns", columns.iter().map(|name| format!(r".*\.{}", pattern(name))));
    for name in ["client_id", "replica_server_id", "gtid_mode", "kafka_version", "log_level"] {
        it.take(name);
    }
}

/// `name` is a plain or quoted name, `*`, or a regular expression between slashes that may match any part.
fn pattern(name: &str) -> String {
    match name.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
        Some(expression) => {
            let (start, expression) = expression.strip_prefix('^').map_or(("[^.]*", expression), |rest| ("", rest));
            let (end, expression) = expression.strip_suffix('$').map_or(("[^.]*", expression), |rest| ("", rest));
            format!("{start}(?:{expression}){end}")
        }
        None if name == "*" => "[^.]*".to_owned(),
        None => regex::escape(name.trim_matches(['`', '\'', '"'])),
    }
}

/// In Maxwell the last rule that matches decides. fkrelay can say that only if no `include` follows an `exclude` of less than all.
fn filter(it: &mut Translation) {
    let name = r"(/[^/]*/|`[^`]*`|[^./\s=]+)";
    let Ok(rule) = regex::Regex::new(&format!(r"^(include|exclude|blacklist)\s*:\s*{name}\.{name}$")) else { return };
    let Some(rules) = it.peek("filter").map(|rules| split_patterns(rules.trim_matches(['\'', '"']))) else { return };
    let (mut excludes_all, mut included, mut excluded) = (false, Vec::new(), Vec::new());
    for text in &rules {
        let Some((_, [verb, database, table])) = rule.captures(text).map(|it| it.extract()) else { return };
        let tables = format!(r"{}\.{}", pattern(database), pattern(table));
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
    it.add("output.include_tables", included.into_iter().filter(|_| excludes_all));
    it.add("output.exclude_tables", excluded);
}
