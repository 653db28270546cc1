//! `fkrelay man-pages`: the help texts as man pages.

use std::path::Path;
use std::{fs, io};

use clap::{Command, CommandFactory};
use clap_mangen::Man;

use super::arguments::Arguments;
use crate::base::{Error, Result};

pub fn write(folder: &Path) -> Result<()> {
    let mut root = Arguments::command().disable_help_subcommand(true);
    root.build();
    let write_page = |command: &Command| -> io::Result<()> {
        let source = concat!("fkrelay ", env!("CARGO_PKG_VERSION"));
        Man::new(command.clone()).source(source).generate_to(folder).map(drop)
    };
    let written = fs::create_dir_all(folder);
    written.and_then(|()| root.get_subcommands().chain([&root]).try_for_each(write_page)).map_err(|error| {
        Error::config(format!("cannot write man pages to {}: {error}", folder.display()))
            .remedy("name a folder that you may write to")
    })
}
