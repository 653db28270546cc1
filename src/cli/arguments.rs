//! The command line. Other programs are written against these spellings.

use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum, ValueHint};

use super::migrate::Migration;
use crate::config::Flag;
use crate::history::Point;
use crate::import::Program;

const SHARED: &str = "Options of every command";

/// Adds the foreign-key cascades that InnoDB leaves out of the MySQL and MariaDB binlog.
#[derive(Parser)]
#[command(name = "fkrelay", version, max_term_width = 100)]
#[command(after_help = "Examples:
  fkrelay check --source mysql://fkrelay:secret@db:3306
  fkrelay run --source mysql://fkrelay:secret@db:3306 --data-dir /var/lib/fkrelay

Settings come from the --config file, then FKRELAY_* variables, then flags.
Each command has examples of its own: fkrelay help COMMAND")]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// The server, as mysql://user:password@host:3306
    #[arg(long, global = true, value_name = "URL", help_heading = SHARED)]
    source: Option<String>,
    /// Where the log and the shadow are kept
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath, help_heading = SHARED)]
    data_dir: Option<String>,
    /// A TOML file of settings [default: $FKRELAY_CONFIG]
    #[arg(long, global = true, value_name = "FILE", help_heading = SHARED)]
    pub config: Option<PathBuf>,
    /// The form of the logs on stderr [default: text]
    #[arg(long, global = true, value_name = "FORMAT", value_parser = ["text", "json"], help_heading = SHARED)]
    log_format: Option<String>,
    /// The least that is logged [default: info]
    #[arg(long, global = true, value_name = "LEVEL", help_heading = SHARED)]
    #[arg(value_parser = ["error", "warn", "info", "debug"])]
    log_level: Option<String>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Follow the source, and publish its changes with the cascades added
    #[command(after_help = "With neither --kafka nor --listen, events go to stdout, one JSON value a line.

Examples:
  fkrelay run --source mysql://fkrelay:secret@db:3306 --data-dir state
  fkrelay run --config fkrelay.toml --kafka broker:9092 --metrics 9187
  fkrelay run --config fkrelay.toml --listen 127.0.0.1:3307
  fkrelay run --config fkrelay.toml --format maxwell --until caught-up > changes.jsonl")]
    Run {
        /// Publish to these Kafka brokers, as host:port,host:port
        #[arg(long, value_name = "BROKERS")]
        kafka: Option<String>,
        /// Serve the binlog to replication clients at this address
        #[arg(long, value_name = "ADDR")]
        listen: Option<String>,
        /// Whose events to match [default: debezium]
        #[arg(long, value_parser = ["debezium", "maxwell"])]
        format: Option<String>,
        /// Serve /metrics, /healthz and /readyz at this address
        #[arg(long, value_name = "ADDR")]
        metrics: Option<String>,
        /// Exit once all that the source had committed at the start is delivered
        #[arg(long, value_name = "WHEN", value_parser = ["caught-up"])]
        until: Option<String>,
    },
    /// Check the source's settings and grants, and sum up its foreign keys; exit 3 if it is not fit
    #[command(after_help = "Examples:
  fkrelay check --source mysql://fkrelay:secret@db:3306
  fkrelay check --config fkrelay.toml --format json")]
    Check {
        #[arg(long, value_enum, default_value_t)]
        format: ReportFormat,
    },
    /// Say if all is well, and show positions, lag and failures, whether or not fkrelay is running
    #[command(after_help = "Examples:
  fkrelay status --data-dir /var/lib/fkrelay
  fkrelay status --config fkrelay.toml --format json")]
    Status {
        #[arg(long, value_enum, default_value_t)]
        format: ReportFormat,
    },
    /// Compare the shadow with the source; exit 1 if they differ
    #[command(after_help = "Examples:
  fkrelay verify --config fkrelay.toml
  fkrelay verify 'shop\\.order.*' shop.customer --config fkrelay.toml
  fkrelay verify --config fkrelay.toml --repair")]
    Verify {
        /// Only the tables whose DB.TABLE matches one of these regular expressions
        #[arg(value_name = "PATTERN")]
        tables: Vec<String>,
        /// Publish the difference as ordinary events
        #[arg(long)]
        repair: bool,
    },
    /// Have the running fkrelay publish a table's rows again; returns when they are in its log
    #[command(after_help = "Examples:
  fkrelay snapshot shop.customer --config fkrelay.toml
  fkrelay snapshot shop.orders --where \"placed >= '2026-01-01'\" --config fkrelay.toml")]
    Snapshot {
        #[arg(value_name = "DB.TABLE")]
        table: String,
        /// Only the rows that meet this condition
        #[arg(long = "where", value_name = "SQL", allow_hyphen_values = true)]
        condition: Option<String>,
    },
    /// Keep a table's rows at any size, so that a key can be added to it; returns when they are kept
    #[command(after_help = "Examples:
  fkrelay keep shop.order_line --config fkrelay.toml
  fkrelay keep shop.order_line --release --config fkrelay.toml")]
    Keep {
        #[arg(value_name = "DB.TABLE")]
        table: String,
        /// Leave the table to shadow.spare_size again
        #[arg(long)]
        release: bool,
    },
    /// Back up the data directory, whether or not fkrelay is running; only what has changed is sent
    #[command(after_help = "Credentials come from the environment. With backup.url set, `run` takes backups by itself,
and restores the latest into an empty data directory.

Examples:
  fkrelay backup s3://my-bucket/fkrelay --config fkrelay.toml
  fkrelay backup /mnt/backups --data-dir /var/lib/fkrelay")]
    Backup {
        /// s3://BUCKET/PATH, gs://BUCKET/PATH, az://CONTAINER/PATH or a folder [default: backup.url]
        #[arg(value_name = "URL")]
        url: Option<String>,
    },

    /// Print the config that is equivalent to Debezium's or Maxwell's, and name what has no equivalent
    #[command(after_help = "Examples:
  fkrelay import debezium connector.json > fkrelay.toml
  fkrelay import maxwell config.properties > fkrelay.toml")]
    Import {
        #[arg(value_enum)]
        program: Program,
        /// A properties file, or a connector's JSON from Kafka Connect
        #[arg(value_name = "FILE")]
        file: PathBuf,
    },
    /// Have the running fkrelay begin to publish where a stopped Debezium or Maxwell left off
    #[command(group = ArgGroup::new("place").required(true))]
    #[command(after_help = "It must be running with output.mode = \"take-over\".

Examples:
  fkrelay take-over --offset offsets.json --config fkrelay.toml
  fkrelay take-over --position mysql-bin.000042:1234 --config fkrelay.toml")]
    TakeOver {
        /// Debezium's offset, as Kafka Connect answers GET /connectors/NAME/offsets
        #[arg(long, value_name = "FILE", group = "place")]
        offset: Option<PathBuf>,
        /// A position between two transactions, such as Maxwell's
        #[arg(long, value_name = "FILE:POS", group = "place")]
        position: Option<String>,
        /// Debezium ran with include.query, which changes how it counts MariaDB's events
        #[arg(long, requires = "offset")]
        include_query: bool,
    },
    /// Change a table online and keep its foreign keys; the only command that writes to the source
    #[command(after_help = "Without --execute it prints the plan. After a kill, run the same command again.

Examples:
  fkrelay migrate shop.orders --alter 'MODIFY note TEXT' --config fkrelay.toml
  fkrelay migrate shop.orders --widen id=BIGINT --config fkrelay.toml --execute
  fkrelay migrate shop.orders --revert --config fkrelay.toml --execute
  fkrelay migrate shop.orders --drop-old --config fkrelay.toml
  fkrelay migrate --list --source mysql://fkrelay:secret@db:3306")]
    Migrate(Box<Migration>),
    /// Run migrate with a command line of pt-online-schema-change, as fkrelay does when it is started under that name
    #[command(name = super::percona::NAME)]
    Percona,
    /// Draw the foreign keys, with their rules and hazards
    #[command(after_help = "Examples:
  fkrelay graph --source mysql://fkrelay:secret@db:3306
  fkrelay graph shop.orders --depth 2 --config fkrelay.toml
  fkrelay graph --config fkrelay.toml --format dot | dot -Tsvg > keys.svg")]
    Graph {
        /// Only this table, and those above and below it
        #[arg(value_name = "DB.TABLE")]
        table: Option<String>,
        /// Only tables this many keys away from DB.TABLE, or fewer
        #[arg(long, value_name = "KEYS", requires = "table")]
        depth: Option<usize>,
        #[arg(long, value_enum, default_value_t)]
        format: GraphFormat,
    },
    /// Count what a delete or a key update would change, without running it; exit 1 if it would fail
    #[command(after_help = "Examples:
  fkrelay impact shop.customer --where 'id = 7' --config fkrelay.toml
  fkrelay impact shop.customer --where 'id = 7' --set 'id = 8' --config fkrelay.toml")]
    Impact {
        #[arg(value_name = "DB.TABLE")]
        table: String,
        /// The statement's condition; TRUE for all rows
        #[arg(long = "where", value_name = "SQL", allow_hyphen_values = true)]
        condition: String,
        /// Update instead of deleting; once for each column
        #[arg(long = "set", value_name = "COLUMN=SQL")]
        assignments: Vec<String>,
        /// Give up rather than hold more rows than this in memory
        #[arg(long, value_name = "ROWS", default_value_t = 2_000_000)]
        max_rows: usize,
        #[arg(long, value_enum, default_value_t)]
        format: ReportFormat,
    },
    /// Find child rows without a parent; exit 1 if there are any
    #[command(after_help = "Examples:
  fkrelay orphans --source mysql://fkrelay:secret@db:3306
  fkrelay orphans shop.item --batch 1000 --pause-ms 200 --config fkrelay.toml")]
    Orphans {
        /// Only this child table
        #[arg(value_name = "DB.TABLE")]
        table: Option<String>,
        /// How many child rows one query reads
        #[arg(long, value_name = "ROWS", default_value_t = 5_000, value_parser = clap::value_parser!(u64).range(1..))]
        batch: u64,
        /// How long to rest between batches
        #[arg(long, value_name = "MS", default_value_t = 20)]
        pause_ms: u64,
        #[arg(long, value_enum, default_value_t)]
        format: ReportFormat,
    },
    /// List the log's transactions with their cascades, or the changes of one row
    #[command(after_help = "It works whether or not fkrelay is running. Without a range, it reads the whole log.

Examples:
  fkrelay history --data-dir /var/lib/fkrelay --since 1h --min-rows 100
  fkrelay history --config fkrelay.toml --table shop.item --key id=7")]
    History {
        #[command(flatten)]
        which: Transactions,
        /// Only transactions that have changed this table
        #[arg(long, value_name = "DB.TABLE")]
        table: Option<String>,
        /// Show the changes of the table's rows that have this value; once for each column
        #[arg(long, value_name = "COLUMN=VALUE", requires = "table")]
        key: Vec<String>,
        /// Only transactions with at least this many rows, logged and added
        #[arg(long, value_name = "ROWS", default_value_t = 0, conflicts_with = "key")]
        min_rows: u64,
        #[arg(long, value_enum, default_value_t)]
        format: ReportFormat,
    },
    /// Print SQL that reverses a transaction or a range, with its cascades; it writes nothing to the source
    #[command(mut_group("first", |group| group.required(true)))]
    #[command(after_help = "Review the script, and run it with the mysql or mariadb client.

Examples:
  fkrelay undo --gtid 0-1-42 --config fkrelay.toml > undo.sql
  fkrelay undo --since 2026-03-01T09:30:00Z --until 2026-03-01T09:31:00Z --config fkrelay.toml")]
    Undo {
        #[command(flatten)]
        which: Transactions,
        /// Leave this table's rows as they are; once for each table
        #[arg(long, value_name = "DB.TABLE")]
        skip_table: Vec<String>,
        /// Do not check foreign keys, as for rows that had no parent before
        #[arg(long)]
        allow_orphans: bool,
    },
    /// Print a completion script for a shell
    #[command(after_help = "Examples:
  fkrelay completions bash > ~/.local/share/bash-completion/completions/fkrelay
  fkrelay completions fish > ~/.config/fish/completions/fkrelay.fish")]
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command into a folder
    #[command(after_help = "Examples:
  fkrelay man-pages ~/.local/share/man/man1")]
    ManPages {
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
        folder: PathBuf,
    },
}

#[derive(Args)]
#[command(group = ArgGroup::new("first").args(["gtid", "position", "since"]))]
pub struct Transactions {
    /// The transaction with this GTID
    #[arg(long, value_parser = Point::gtid)]
    pub gtid: Option<Point>,
    /// The transaction at this position in the source's binlog
    #[arg(long, value_name = "FILE:POS", value_parser = Point::position)]
    pub position: Option<Point>,
    /// The first of a range: an age such as 1h, a time such as 2026-03-01T09:30:00Z, a GTID or FILE:POS
    #[arg(long, value_name = "POINT")]
    pub since: Option<Point>,
    /// Its last, given in any of the same ways [default: the log's end]
    #[arg(long, value_name = "POINT", conflicts_with_all = ["gtid", "position"])]
    pub until: Option<Point>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum ReportFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum GraphFormat {
    #[default]
    Text,
    Json,
    Dot,
    Mermaid,
}

impl Arguments {
    /// The flags that were given and stand for config keys.
    pub fn flags(&self) -> Vec<Flag> {
        let mut flags = vec![
            ("--source", "source.url", &self.source),
            ("--data-dir", "data_dir", &self.data_dir),
            ("--log-format", "ops.log_format", &self.log_format),
            ("--log-level", "ops.log_level", &self.log_level),
        ];
        if let Command::Run { kafka, listen, format, metrics, .. } = &self.command {
            flags.extend([
                ("--kafka", "kafka.brokers", kafka),
                ("--listen", "serve.listen", listen),
                ("--format", "output.format", format),
                ("--metrics", "ops.listen", metrics),
            ]);
        }
        if let Command::Backup { url } = &self.command {
            flags.push(("URL", "backup.url", url));
        }
        flags.into_iter().filter_map(|(name, key, value)| Some(Flag { name, key, value: value.clone()? })).collect()
    }
}
