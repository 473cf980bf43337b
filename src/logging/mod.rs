//! Sends the process's log to standard output or to a file.

mod line;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use slotmesh_config::{LogFormat, LogLevel};
use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

/// What a role's settings say of its log.
pub struct Log {
    pub level: LogLevel,
    pub format: LogFormat,
    pub file: Option<PathBuf>,
}

/// Starts logging. The level and format follow later calls of their `make_current`.
pub fn start(role: &'static str, Log { level, format, file }: Log) -> anyhow::Result<()> {
    level.make_current();
    format.make_current();
    let has_colour =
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
        .log_internal_errors(false)
        .event_format(line::Formatter { role, has_colour });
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
