//! `fkrelay history` and `fkrelay undo`.

use std::io::{self, BufWriter};

use super::arguments::Transactions;
use super::run::existing_data_dir;
use crate::base::{Flavor, Result, Stop};
use crate::config::Config;
use crate::history::{self, Point, Question, Span, UndoOptions};
use crate::log::Log;
use crate::sink::{Inheritance, Selection};
use crate::sql::{Connection, Oracle};
use crate::value::Decoder;

fn find(config: &Config, which: &Transactions) -> Result<(Log, Span)> {
    let log = Log::read_only(existing_data_dir(config)?)?;
    let single = which.gtid.as_ref().or(which.position.as_ref());
    let until = single.map(Point::end_of_transaction).or(which.until.clone());
    Span::find(&log, single.or(which.since.as_ref()), until.as_ref()).map(|span| (log, span))
}

pub fn history(config: &Config, which: &Transactions, question: &Question) -> Result<()> {
    let (log, span) = find(config, which)?;
    // The directory's own rules hold too, so that leaving out --config lifts none.
    let inheritance = Inheritance::read(config.data_dir()?)?;
    let mut configured = Selection::new(&config.output)?;
    configured.inheritance = inheritance.clone();
    let rules = [configured, inheritance.strictest_selection()?];
    // Without a server, the oracle fails at once where it would wait for one.
    let decoder = Decoder::new(Oracle::new(Vec::new(), Stop::default()), log.flavor().unwrap_or(Flavor::MariaDb));
    history::list((&log, &span), question, (decoder, &rules), &mut BufWriter::new(io::stdout().lock()))
}

pub fn undo(config: &Config, which: &Transactions, options: &UndoOptions) -> Result<()> {
    let endpoint = config.source.endpoint()?;
    let (log, span) = find(config, which)?;
    let mut source = Connection::open(&endpoint)?;
    history::undo((&log, &span), options, &mut source, io::stdout().lock()).map(|()| source.close())
}
