//! Writes an RDB file, a key at a time. No value is ever encoded whole in memory.

mod output;
pub(crate) mod stream;
pub(crate) mod value;

use std::io::{self, Write};

use slotmesh_store::{Entry, ValueRef};

use crate::format::{ACTIVE_TIMES_FIELD, Format, Usage, opcodes};
pub(crate) use output::Output;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub format: Format,
    pub compress: bool,
    pub checksum: bool,
}

impl Default for Options {
    fn default() -> Self {
        Options { format: Format::default(), compress: true, checksum: true }
    }
}

/// It buffers what it writes. A file is complete only after [`Writer::finish`].
pub struct Writer<W> {
    output: Output<W>,
    options: Options,
    db: Option<usize>,
}

impl<W: Write> Writer<W> {
    pub fn new(sink: W, options: Options) -> io::Result<Self> {
        let mut output = Output::new(sink, options.compress);
        output.raw(options.format.magic())?;
        Ok(Writer { output, options, db: None })
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) -> io::Result<()> {
        self.output.raw(&[opcodes::AUX])?;
        self.output.string(name)?;
        self.output.string(value)
    }

    /// Writes the source of a function library.
    pub fn function(&mut self, source: &[u8]) -> io::Result<()> {
        self.output.raw(&[opcodes::FUNCTION])?;
        self.output.string(source)
    }

    /// Fails for a hash with expiring fields if the format has no place for them.
    pub fn entry(&mut self, db: usize, entry: &Entry, usage: Option<Usage>) -> io::Result<()> {
        let value = entry.value();
        let value_type = value::type_of(value, self.options.format)?;
        if self.db.replace(db) != Some(db) {
            self.output.raw(&[opcodes::SELECT_DB])?;
            self.output.count(db)?;
        }
        if let ValueRef::Stream(stream) = value
            && let Some(times) = stream::active_times(stream)
        {
            self.aux(ACTIVE_TIMES_FIELD, &times)?;
        }
        if let Some(at_ms) = entry.expires_at_ms() {
            self.output.raw(&[opcodes::EXPIRY_MS])?;
            self.output.raw(&at_ms.to_le_bytes())?;
        }
        match usage {
            Some(Usage::IdleSeconds(seconds)) => {
                self.output.raw(&[opcodes::IDLE])?;
                self.output.length(seconds)?;
            }
            Some(Usage::Frequency(count)) => self.output.raw(&[opcodes::FREQUENCY, count])?,
            None => {}
        }
        self.output.raw(&[value_type])?;
        self.output.string(entry.key())?;
        value::write(&mut self.output, value_type, value)
    }

    /// Ends the file, flushes the sink and returns it.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.raw(&[opcodes::END])?;
        self.output.finish(self.options.checksum)
    }
}
