//! Sends the process's log to standard output or to a file.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use slotmesh_config::LogLevel;
use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

/// Starts logging. The level follows later calls of [`LogLevel::make_current`].
pub fn start(level: LogLevel, file: Option<PathBuf>) -> anyhow::Result<()> {
    level.make_current();
    let colour =
        file.is_none() && io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let writer = match file {
        None => BoxMakeWriter::new(io::stdout),
        Some(path) => {
            append_to(&path)
                .with_context(|| format!("cannot open the logfile {}", path.display()))?;
            // Opened for each message, as Redis does, so that rotating it needs no signal.
            BoxMakeWriter::new(move || -> Box<dyn Write> {
                match append_to(&path) {
                    Ok(file) => Box::new(file),
                    Err(_) => Box::new(io::stderr()),
                }
            })
        }
    };
    let format = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_ansi(colour)
        .log_internal_errors(false);
    let filter = dynamic_filter_fn(|message, _| level_of(*message.level()).is_logged());
    tracing_subscriber::registry().with(format.with_writer(writer).with_filter(filter)).init();
    Ok(())
}

pub fn append_to(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

fn level_of(level: Level) -> LogLevel {
    match level {
        Level::TRACE => LogLevel::Debug,
        Level::DEBUG => LogLevel::Verbose,
        Level::INFO => LogLevel::Notice,
        _ => LogLevel::Warning,
    }
}
