use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Stdio;

use fkrelay::internals::base::{Kind, Result, Size};
use fkrelay::internals::{Config, Flag, Shape};
use serde_json::Value;
use tempfile::TempDir;

use super::finish;
use crate::harness::{fkrelay, project_file};

fn load_with(content: &[u8], variables: &[(&str, &str)], flags: &[Flag]) -> Result<Config> {
    let home = TempDir::new().unwrap();
    let path = home.path().join("fkrelay.toml");
    fs::write(&path, content).unwrap();
    Config::load(Some(&path), variables.iter().map(|(name, value)| (name.into(), value.into())), flags)
}

fn load(toml: &str) -> Result<Config> {
    load_with(toml.as_bytes(), &[], &[])
}

#[track_caller]
fn refusal(outcome: Result<Config>, mentions: &[&str]) -> String {
    let error = outcome.unwrap_err();
    let message = error.to_string();
    assert_eq!(error.kind(), Kind::Config, "{message}");
    assert!(mentions.iter().all(|text| message.contains(text)), "not all of {mentions:?} in: {message}");
    message
}

fn password(config: &Config) -> String {
    config.source.endpoint().unwrap().password.text()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let file = b"data_dir = 'file'\nmemory = '100MiB'\n[source]\nserver_id = 1\nfailover = ['a:1']\ntimeout = '9s'";
    let variables = [
        ("FKRELAY_DATA_DIR", "variable"),
        ("FKRELAY_SOURCE_SERVER_ID", "2"),
        ("FKRELAY_SOURCE__FAILOVER", "b:1, c:2"),
        ("FKRELAY_OUTPUT_KEY_COLUMNS", r#"["app.log:a,b"]"#),
        ("FKRELAY_MEMORY", ""),
        ("FKRELAY_SERVICE_HOST", "10.0.0.1"),
        ("FKRELAY_PORT", "tcp://10.0.0.1:9187"),
    ];
    let flag = Flag { name: "--data-dir", key: "data_dir", value: "flag".into() };
    let config = load_with(file, &variables, &[flag]).unwrap();
    assert_eq!(config.data_dir().unwrap(), Path::new("flag"));
    assert_eq!((config.source.server_id, config.source.timeout.0.as_secs()), (Some(2), 9));
    assert_eq!(config.source.failover, ["b:1", "c:2"]);
    assert_eq!(config.output.key_columns, ["app.log:a,b"]);
    assert_eq!(config.memory, Size::mib(100));
}

#[test]
fn an_unknown_key_suggests_the_nearest() {
    refusal(load("\ndatadir = 'x'"), &["line 2", "`datadir`", "`data_dir`"]);
    refusal(load("[source.tls]\nca_fiel = 'x'"), &["`source.tls.ca_fiel`", "`source.tls.ca_file`"]);
    refusal(load("[source]\ndata_dir = 'x'"), &["did you mean `data_dir`"]);
    refusal(load("[[relations]]\ncolums = ['x']"), &["`relations.columns`"]);
    refusal(load_with(b"", &[("FKRELAY_SOURCE_PASWORD", "x")], &[]), &["FKRELAY_SOURCE_PASSWORD"]);
    refusal(load_with(b"", &[("FKRELAY_SOURCE", "x")], &[]), &["FKRELAY_SOURCE_URL"]);
}

#[test]
fn a_wrong_value_is_refused_with_its_key() {
    refusal(load("memory = '63MiB'"), &["`memory`", "64MiB"]);
    refusal(load("memory = 'plenty'"), &["`memory`", "not a size", "fkrelay.toml"]);
    refusal(
        load_with(b"", &[("FKRELAY_LOG_RETAIN_AGE", "long")], &[]),
        &["FKRELAY_LOG_RETAIN_AGE", "`log.retain_age`"],
    );
    refusal(load("[source]\nserver_id = 1.5"), &["line 2", "`source.server_id`", "whole number"]);
    refusal(load("[source]\nserver_id = -1"), &["`source.server_id`"]);
    refusal(load("[shadow]\non_gap = 'go'"), &["stop, notice"]);
    refusal(load("[[relations]]\nname = 'x'"), &["`relations[0].child` is missing"]);
    refusal(load(&"# padding\n".repeat(500_000)), &["limit of 4096 KiB"]);
    refusal(load(&format!("memory = {}", "[".repeat(100_000))), &["not valid TOML"]);
}

#[test]
fn keys_of_maps_keep_their_case_and_dots() {
    let file = "[kafka.properties]\nlinger.ms = 5\n'Client.Id' = 'Relay'";
    let config = load_with(file.as_bytes(), &[("FKRELAY_KAFKA_PROPERTIES_CLIENT_RACK", "007")], &[]).unwrap();
    let properties = Vec::from_iter(config.kafka.properties.0.iter().map(|(key, value)| format!("{key}={}", value.0)));
    assert_eq!(properties, ["Client.Id=Relay", "client.rack=007", "linger.ms=5"]);
}

#[test]
fn a_password_stays_as_written() {
    let url = "[source]\nurl = 'mysql://me@db'\n";
    for written in ["007", "1e3", "true", "p@ss#100%", " a b "] {
        let config = load_with(url.as_bytes(), &[("FKRELAY_SOURCE_PASSWORD", written)], &[]).unwrap();
        assert_eq!(password(&config), written);
    }
    for written in ["12345", "1e3", "1_000", "0x1F", "1.10", "2020-01-01"] {
        assert_eq!(password(&load(&format!("{url}password = {written}")).unwrap()), written);
    }
}

#[test]
fn no_error_quotes_a_password() {
    for toml in [
        "[source]\npassword = hunter2",
        "[source]\npassword = \"hunter2",
        "[source]\npassword = \"hunter2\\q\"",
        "[source]\npassword = “hunter2”",
        "[source]\npassword = ['hunter2']",
        "[source]\npassword = 'hunter2'\npassword = 'hunter2'",
        "[source]\npasword = 'hunter2'",
        "[source]\ntls = 'hunter2'",
        "source = 'mysql://me:hunter2@db'",
    ] {
        assert!(!refusal(load(toml), &["line"]).contains("hunter2"), "{toml}");
    }
    let url = "mysql://me:hunter2@db";
    for arguments in [["run", url, ""], ["status", "--config", url], ["status", "--data-dir", url]] {
        let finished = finish(fkrelay().args(arguments));
        assert!(finished.stderr.contains("me:***@db") && !finished.stderr.contains("hunter2"), "{}", finished.stderr);
    }
}

#[test]
fn files_read_the_same_however_an_editor_saved_them() {
    let home = TempDir::new().unwrap();
    let secret = home.path().join("secret");
    let toml = format!("# café\n[source]\nurl = 'mysql://me@db'\npassword_file = '{}'\n", secret.display());
    let savings: [fn(&str) -> Vec<u8>; 6] = [
        |text| text.trim_end().into(),
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "\r").into(),
        |text| utf16(&format!("\u{feff}{text}").replace('\n', "\r\n"), u16::to_le_bytes),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
    ];
    for save in savings {
        fs::write(&secret, save("pä@ss#100%\n")).unwrap();
        assert_eq!(password(&load_with(&save(&toml), &[], &[]).unwrap()), "pä@ss#100%");
    }
    refusal(load_with(b"\n# caf\xe9", &[], &[]), &["line 2", "code page", "UTF-8"]);
    refusal(load_with(&utf16(&toml, u16::to_le_bytes), &[], &[]), &["UTF-16"]);
    refusal(load(&format!("{toml}password = 'x'")), &["both"]);
    for (content, cause) in [("", "empty"), ("a\nb\n", "more than one line"), ("a \n", "space")] {
        fs::write(&secret, content).unwrap();
        refusal(load(&toml), &["password_file", cause]);
    }
}

fn schema() -> Value {
    serde_json::from_slice(&fs::read(project_file("schemas/config.schema.json")).unwrap()).unwrap()
}

fn as_json(toml: &str) -> Value {
    let source = config::File::from_str(toml, config::FileFormat::Toml);
    config::Config::builder().add_source(source).build().unwrap().try_deserialize().unwrap()
}

/// `#key = value` shows a default or an example; `# text` is prose.
fn uncommented(toml: &str) -> String {
    let is_setting = |rest: &&str| !rest.is_empty() && !rest.starts_with(' ');
    toml.lines().map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line)).collect::<Vec<_>>().join("\n")
}

#[test]
fn the_examples_load_and_match_the_schema() {
    let validator = jsonschema::validator_for(&schema()).unwrap();
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("password"), "secret\n").unwrap();
    let paths = fs::read_dir(project_file("configs")).unwrap().map(|entry| entry.unwrap().path());
    let examples: Vec<_> = paths.filter(|path| path.extension().is_some_and(|ending| ending == "toml")).collect();
    assert!(examples.len() >= 3);
    for path in examples {
        let toml = fs::read_to_string(&path).unwrap().replace("/etc/fkrelay", home.path().to_str().unwrap());
        load(&toml).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        for text in [uncommented(&toml), toml] {
            validator.validate(&as_json(&text)).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        }
    }
    assert!(!validator.is_valid(&as_json("[source]\ntimeout = 30")));
}

#[track_caller]
fn assert_same_shape(root: &Value, schema: &Value, shape: &Shape, key: &str) {
    let schema = schema["$ref"].as_str().map_or(schema, |target| root.pointer(&target[1..]).unwrap());
    let has_type = |name: &str| schema["type"] == name || schema["type"].get(0).is_some_and(|first| first == name);
    match shape {
        Shape::Section(fields) => {
            let properties = schema["properties"].as_object().unwrap_or_else(|| panic!("{key} has no properties"));
            let accepted: BTreeSet<&str> = fields.iter().map(|(name, _)| *name).collect();
            assert_eq!(properties.keys().map(String::as_str).collect::<BTreeSet<_>>(), accepted, "{key}");
            assert_eq!(schema["additionalProperties"], false, "{key}");
            for (name, shape) in fields {
                assert_same_shape(root, &properties[*name], shape, &format!("{key}.{name}"));
            }
        }
        Shape::Map(item) => assert_same_shape(root, &schema["additionalProperties"], item, key),
        Shape::List(item) => assert_same_shape(root, &schema["items"], item, key),
        Shape::Choice(choices) => assert_eq!(schema["enum"], serde_json::json!(choices), "{key}"),
        Shape::Switch => assert!(has_type("boolean"), "{key}"),
        Shape::Integer => assert!(has_type("integer"), "{key}"),
        Shape::Text => assert!(has_type("string"), "{key}"),
    }
}

#[test]
fn the_schema_has_exactly_the_keys_that_the_code_accepts() {
    assert_same_shape(&schema(), &schema(), &Shape::of::<Config>(), "");
}

#[test]
fn the_manual_has_every_key() {
    let manual = fs::read_to_string(project_file("docs/configuration.md")).unwrap();
    for (key, _) in Shape::of::<Config>().keys() {
        assert!(manual.contains(&format!("`{key}`")), "docs/configuration.md lacks `{key}`");
    }
}

#[test]
fn every_command_has_examples_and_completions() {
    let completions = finish(fkrelay().args(["completions", "bash"])).succeeded().stdout;
    for command in ["run", "check", "status", "verify", "backup", "graph", "impact", "orphans"] {
        let help = finish(fkrelay().args([command, "--help"])).succeeded().stdout;
        assert!(help.contains(&format!("  fkrelay {command} ")), "{help}");
        assert!(completions.contains(command));
    }
    finish(fkrelay().arg("run").args(["--data-dir", ""])).stopped_with(Kind::Config, &["remedy"]);
}

#[test]
fn a_closed_pipe_is_no_panic() {
    for (arguments, code) in [(["completions", "zsh"], 0), (["run", "--help"], 0), (["status", "--data-dir="], 2)] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = fkrelay();
        command.args(arguments).stdin(Stdio::null()).stderr(writer.try_clone().unwrap()).stdout(writer);
        assert_eq!(command.status().unwrap().code(), Some(code), "{arguments:?}");
    }
}

#[test]
fn sizes_and_durations_are_read_as_people_write_them() {
    for (text, bytes) in [("1.5GiB", 3 << 29), ("64 mib", 64 << 20), ("500MB", 500_000_000), ("70000000", 70_000_000)] {
        assert_eq!(load(&format!("log.retain_size = '{text}'")).unwrap().log.retain_size, Size(bytes));
    }
    for (text, seconds) in [("1h 30m", 5400), ("1.5h", 5400), ("90 s", 90), ("5M", 300), ("7d", 604_800)] {
        assert_eq!(load(&format!("log.retain_age = '{text}'")).unwrap().log.retain_age.0.as_secs(), seconds);
    }
    for wrong in ["retain_size = '-1GiB'", "retain_size = '999EiB'", "retain_age = '5'", "retain_age = '99999999y'"] {
        refusal(load(&format!("log.{wrong}")), &["log.retain_", "is not a"]);
    }
}
