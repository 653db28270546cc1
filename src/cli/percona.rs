//! The command line of pt-online-schema-change, which Rails's departure, liquibase-percona and others run.
//!
//! It is put into one of `fkrelay migrate`. A flag that is not listed here is refused, since it would not be honoured.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use clap::error::{ContextKind, ErrorKind};
use clap::{ArgAction, ArgGroup, Error, Parser};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::arguments::Arguments;
use crate::config::Flag;
use crate::sql::quote_name;

pub(super) const NAME: &str = "pt-online-schema-change";
/// Callers choose their flags by the first number of this form. It is the version whose flags are understood.
const VERSION: &str = concat!("3.5.0, as taken by fkrelay ", env!("CARGO_PKG_VERSION"));

/// Changes a table with `fkrelay migrate`. Other settings come from $FKRELAY_CONFIG and FKRELAY_* variables.
#[derive(Parser)]
#[command(name = NAME, version = VERSION, disable_help_flag = true, args_override_self = true, max_term_width = 100)]
#[command(group = ArgGroup::new("mode").args(["execute", "dry_run"]).required(true))]
struct Percona {
    /// D=database,t=table, and any of h=host, P=port, S=socket, u=user, p=password, s=1 for TLS and A=utf8mb4
    dsn: String,
    /// What would follow the table's name in an ALTER TABLE
    #[arg(long, value_name = "CLAUSES")]
    alter: String,
    /// Make the change
    #[arg(long)]
    execute: bool,
    /// Print the plan
    #[arg(long)]
    dry_run: bool,
    /// May end in ;mysql_ssl=1 and ;mysql_ssl_client_ca=FILE
    #[arg(short = 'h', long)]
    host: Option<String>,
    #[arg(short = 'P', long)]
    port: Option<String>,
    #[arg(short = 'S', long)]
    socket: Option<String>,
    #[arg(short, long)]
    user: Option<String>,
    #[arg(short, long, allow_hyphen_values = true)]
    password: Option<String>,
    #[arg(short = 'D', long)]
    database: Option<String>,
    #[arg(short = 'A', long)]
    charset: Option<String>,
    /// Children keep their keys, and the keys their names, with any of these
    #[arg(long, value_name = "METHOD", value_parser = ["auto", "rebuild_constraints", "drop_swap"])]
    alter_foreign_keys_method: Option<String>,
    /// Keep the old table, and with it the way back by `fkrelay migrate --revert`
    #[arg(long, alias = "nodrop-old-table")]
    no_drop_old_table: bool,
    /// The most lag that a replica may have
    #[arg(long, value_name = "SECONDS")]
    max_lag: Option<String>,
    /// Threads_running=N
    #[arg(long, value_name = "LIMIT")]
    max_load: Option<String>,
    /// The most rows in one chunk
    #[arg(long, value_name = "ROWS")]
    chunk_size: Option<u64>,
    /// With none, replicas are not looked for
    #[arg(long, value_name = "METHODS", value_delimiter = ',', value_parser = ["none", "processlist", "hosts"])]
    recursion_method: Vec<String>,
    /// Heed the lag of this replica alone
    #[arg(long, value_name = "DSN", alias = "check-slave-lag")]
    check_replica_lag: Option<String>,
    /// Say at the end how long it has taken
    #[arg(long)]
    statistics: bool,
    /// Log only errors
    #[arg(short, long)]
    quiet: bool,
    /// As in `fkrelay migrate`
    #[arg(long)]
    accept_rounding: bool,
    /// Always so, as are --no-check-alter, --no-check-unique-key-change, --no-version-check and --drop-old-table
    #[arg(long, action = ArgAction::Count, aliases = ALWAYS_SO)]
    preserve_triggers: u8,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: (),
}

/// The checks are those that keep the other tool from losing rows under a renamed column or a new unique key.
const ALWAYS_SO: [&str; 7] = [
    "no-check-alter",
    "nocheck-alter",
    "no-check-unique-key-change",
    "nocheck-unique-key-change",
    "no-version-check",
    "noversion-check",
    "drop-old-table",
];

/// `None` unless the program's name or its first argument asks for this command line.
pub(super) fn parse(words: impl Iterator<Item = OsString>) -> Option<Result<(Arguments, Vec<Flag>), Error>> {
    let words = Vec::from_iter(words);
    let at = words.iter().take(2).position(|word| Path::new(word).file_name().is_some_and(|name| name == NAME))?;
    Some(Percona::try_parse_from(&words[at..]).map_err(explain).and_then(Percona::translate))
}

fn explain(error: Error) -> Error {
    match error
        .get(ContextKind::InvalidArg)
        .map(ToString::to_string)
        .filter(|_| error.kind() == ErrorKind::UnknownArgument)
    {
        Some(flag) if flag.starts_with('-') => {
            refusal(&format!("fkrelay cannot honour {flag}"), "leave it out; --help lists the flags that it takes")
        }
        // It may have a password.
        Some(_) => refusal("there is more than one DSN", "put the clauses and the DSN in quotes"),
        None => error,
    }
}

fn refusal(cause: &str, remedy: &str) -> Error {
    Error::raw(ErrorKind::InvalidValue, format!("{cause}\n  remedy: {remedy}\n"))
}

/// A DSN's values by their letters.
type Dsn = BTreeMap<String, String>;

/// Errors quote nothing of `text` but a letter, since it may have a password.
fn read_dsn(text: &str) -> Result<Dsn, Error> {
    let part = |part: &str| match part.split_once('=') {
        Some((key @ ("h" | "P" | "S" | "u" | "p" | "D" | "t" | "s" | "A"), value)) => {
            Ok((key.to_owned(), value.replace('\0', ",")))
        }
        Some((key, _)) if key.len() == 1 => {
            Err(refusal(&format!("fkrelay cannot honour {key}= in a DSN"), "leave it out"))
        }
        _ => Err(refusal("a DSN is not of the form h=host,D=database,t=table", "write a comma within a value as \\,")),
    };
    // No argument has a NUL.
    text.replace("\\,", "\0").split(',').map(part).collect()
}

impl Percona {
    fn translate(self) -> Result<(Arguments, Vec<Flag>), Error> {
        let mut dsn = read_dsn(&self.dsn)?;
        let (login, place) =
            ([("u", self.user), ("p", self.password)], [("h", self.host), ("P", self.port), ("S", self.socket)]);
        for (key, value) in login.into_iter().chain(place).chain([("D", self.database), ("A", self.charset)]) {
            value.into_iter().for_each(|value| _ = dsn.entry(key.to_owned()).or_insert(value));
        }
        let Some((database, table)) = dsn.get("D").zip(dsn.get("t")) else {
            return Err(refusal("no database or table is given", "add D=database,t=table to the DSN"));
        };
        if dsn.get("A").is_some_and(|charset| !charset.starts_with("utf8")) {
            return Err(refusal("fkrelay reads the clauses in UTF-8 only", "leave the character set out"));
        }
        let mut words =
            vec!["fkrelay".to_owned(), "migrate".to_owned(), format!("{}.{}", quote_name(database), quote_name(table))];
        let switches = [
            ("--percona-key-names", true),
            ("--execute", self.execute),
            ("--drop-old", self.execute && !self.no_drop_old_table),
            (
                "--only-named-replicas",
                self.check_replica_lag.is_some() || self.recursion_method.iter().any(|it| it == "none"),
            ),
            ("--statistics", self.statistics),
            ("--log-level=error", self.quiet),
            ("--accept-rounding", self.accept_rounding),
        ];
        words.extend(switches.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| (*flag).to_owned()));
        words.push(format!("--alter={}", self.alter));
        words.extend(self.chunk_size.map(|rows| format!("--chunk-rows={rows}")));
        words.extend(
            self.max_lag
                .map(|lag| format!("--max-lag={lag}{}", if lag.ends_with(char::is_numeric) { "s" } else { "" })),
        );
        if let Some(limit) = self.max_load {
            let threads = limit.split_once(['=', ':']).filter(|(name, _)| name.eq_ignore_ascii_case("Threads_running"));
            let (_, threads) =
                threads.ok_or_else(|| refusal("fkrelay cannot honour that --max-load", "give Threads_running=N"))?;
            words.push(format!("--max-threads-running={threads}"));
        }
        if let Some(replica) = self.check_replica_lag {
            let inherited = dsn.clone().into_iter().filter(|(key, _)| ["u", "p", "P"].contains(&key.as_str()));
            words.push(format!("--replica={}", url(&inherited.chain(read_dsn(&replica)?).collect())));
        }
        Ok((Arguments::try_parse_from(words)?, source_flags(dsn)?))
    }
}

/// The settings for the source. Without a host, a socket or a user, those of the config count.
fn source_flags(mut dsn: Dsn) -> Result<Vec<Flag>, Error> {
    let (mut flags, host) = (Vec::new(), dsn.get("h").cloned().unwrap_or_default());
    let mut set = |key: &'static str, value: &str| flags.push(Flag { name: "the DSN", key, value: value.to_owned() });
    let (host, options) = host.split_once(';').unwrap_or((&host, ""));
    let (mut needs_tls, mut has_authority) = (dsn.get("s").is_some_and(|it| !["", "0"].contains(&it.as_str())), false);
    for option in options.split_terminator(';') {
        match option.split_once('=') {
            Some(("mysql_ssl", value)) => needs_tls = value != "0",
            Some(("mysql_ssl_client_ca" | "mysql_ssl_ca_file", file)) => {
                set("source.tls.ca_file", file);
                has_authority = true;
            }
            _ => return Err(refusal(&format!("fkrelay cannot honour {option:?} after the host"), "leave it out")),
        }
    }
    if needs_tls || has_authority {
        set("source.tls.mode", if has_authority { "verify-ca" } else { "required" });
    }
    dsn.entry("h".to_owned()).and_modify(|it| host.clone_into(it));
    if ["h", "S", "u"].iter().any(|key| dsn.contains_key(*key)) {
        set("source.url", &url(&dsn));
    } else if dsn.contains_key("P") {
        return Err(refusal("a port is given without a host", "add h=host to the DSN"));
    }
    dsn.get("p").into_iter().for_each(|password| set("source.password", password));
    Ok(flags)
}

fn url(dsn: &Dsn) -> String {
    let value =
        |key: &str, variable: &str| dsn.get(key).cloned().or_else(|| std::env::var(variable).ok()).unwrap_or_default();
    let encoded = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
    // As in the servers' own clients, a socket counts unless another host is named.
    let host = match (dsn.get("h").map_or("localhost", String::as_str), dsn.get("S")) {
        ("localhost", Some(socket)) => encoded(&std::path::absolute(socket).unwrap_or_default().to_string_lossy()),
        (host, _) => host.to_owned(),
    };
    let (user, password) = (encoded(&value("u", "USER")), encoded(&value("p", "MYSQL_PWD")));
    format!("mysql://{user}:{password}@{host}:{}", dsn.get("P").map_or("3306", String::as_str))
}
