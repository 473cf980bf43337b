//! A replica's side of `PSYNC`, up to the first byte of the stream, over any reader and writer.

mod handshake;

use std::io::{self, BufRead, Read, Take, Write};

pub use handshake::Introduction;
use handshake::{Handshake, Next};

use crate::topology::NodeId;

const MAX_LINE_BYTES: u64 = 4096;
const EOF_MARK_BYTES: usize = 40;

/// How a master answers `PSYNC`.
#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    /// The stream goes on from where the replica is, under this ID if one is given.
    Continue(Option<String>),
    /// A snapshot follows, which stands at this place in the stream.
    Snapshot(String, u64),
}

/// Talks to the master until it has answered `PSYNC`.
pub fn shake_hands(
    introduction: Introduction,
    input: &mut impl BufRead,
    output: impl Write,
) -> io::Result<Answer> {
    shake_hands_with(None, introduction, input, output)
}

/// As [`shake_hands`], but asks for no data from a server that turns out not to be node `master`.
pub fn shake_hands_with(
    master: Option<NodeId>,
    introduction: Introduction,
    input: &mut impl BufRead,
    mut output: impl Write,
) -> io::Result<Answer> {
    let (mut handshake, mut bytes) = Handshake::new(master, introduction);
    loop {
        output.write_all(&bytes)?;
        match handshake.on_line(&read_line(input)?).map_err(io::Error::other)? {
            Next::Send(more) => bytes = more,
            Next::Done(answer) => return Ok(answer),
        }
    }
}

/// The framing of a snapshot. It comes after `$length`, or between two copies of the mark in
/// `$EOF:mark`.
pub struct Envelope {
    mark: Option<String>,
}

impl Envelope {
    /// Reads up to the snapshot, and gives the reader for that.
    pub fn open<R: BufRead>(mut input: R) -> io::Result<(Envelope, Take<R>)> {
        let mut header = String::new();
        while header.is_empty() {
            header = read_line(&mut input)?;
        }
        if let Some(mark) = header.strip_prefix("$EOF:") {
            return Ok((Envelope { mark: Some(mark.into()) }, input.take(u64::MAX)));
        }
        let length = header.strip_prefix('$').and_then(|length| length.parse().ok());
        let length = length.ok_or_else(|| unusable(header.escape_debug()))?;
        Ok((Envelope { mark: None }, input.take(length)))
    }

    /// Checks that the snapshot ends where its reader has stopped.
    pub fn close(self, mut body: Take<impl Read>) -> io::Result<()> {
        let Some(mark) = self.mark else {
            let is_whole = body.limit() == 0;
            return if is_whole { Ok(()) } else { Err(unusable("it is shorter than announced")) };
        };
        let mut end = [0; EOF_MARK_BYTES];
        body.read_exact(&mut end)?;
        if end == mark.as_bytes() { Ok(()) } else { Err(unusable("the end mark is missing")) }
    }
}

/// The error for a snapshot that cannot be read.
pub fn unusable(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("its snapshot is unusable: {cause}"))
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\n") {
        return Err(io::Error::other("it closed the link, or does not speak RESP"));
    }
    Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned())
}
