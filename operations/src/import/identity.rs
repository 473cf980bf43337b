//! Detects when another server has taken over the address of an import's source.
//!
//! A standalone server has no node ID. It is known by its `run_id`, or by holding the replication
//! stream that is being followed, as a replica that is promoted behind the same address does.

use std::io::{self, Read, Write};
use std::sync::{Mutex, PoisonError};

use slotmesh_protocol::resp::{Value, encode_command};

use super::Server;
use crate::Error;
use crate::member::{Info, Member};

const MAX_INFO_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Identity {
    run_id: String,
    /// The ID of the stream, once the source has begun to send it.
    stream: Mutex<Option<String>>,
}

impl Identity {
    pub(super) fn of(info: &Info) -> Self {
        Identity { run_id: info.text("run_id").into(), stream: Mutex::default() }
    }

    pub(super) fn follow(&self, stream: &str) {
        *self.stream.lock().unwrap_or_else(PoisonError::into_inner) = Some(stream.into());
    }

    /// Another server is an [`Error::Failed`], and a broken connection an [`Error::Member`].
    pub(super) async fn connect(&self, server: &Server) -> Result<Member, Error> {
        let mut member = server.connect().await?;
        self.confirm(server, &Info::parse(&member.run(&["INFO"]).await?))?;
        Ok(member)
    }

    pub(super) fn confirm(&self, server: &Server, info: &Info) -> Result<(), Error> {
        let stream = self.stream.lock().unwrap_or_else(PoisonError::into_inner);
        let has_stream = |id: &String| info.stream_ids().contains(&id.as_str());
        if info.text("run_id") == self.run_id || stream.as_ref().is_some_and(has_stream) {
            return Ok(());
        }
        let address = &server.address;
        Err(Error::Failed(format!("{address} has restarted, or another server has its address")))
    }
}

/// Logs in on a link that is about to ask for the stream, and reads `INFO`.
pub(super) fn read_info(
    server: &Server,
    input: &mut impl Read,
    mut output: impl Write,
) -> io::Result<Info> {
    let mut query = |words: &[&[u8]]| {
        let mut request = Vec::new();
        encode_command(&mut request, words);
        output.write_all(&request)?;
        read_reply(input)
    };
    if !server.credentials.is_empty() {
        let credentials = server.credentials.iter().map(String::as_bytes);
        query(&Vec::from_iter([&b"AUTH"[..]].into_iter().chain(credentials)))?;
    }
    Ok(Info::parse(&String::from_utf8_lossy(query(&[b"INFO"])?.as_bytes().unwrap_or_default())))
}

fn read_reply(input: &mut impl Read) -> io::Result<Value> {
    let (mut reply, mut chunk) = (Vec::new(), [0; 4096]);
    while reply.len() < MAX_INFO_BYTES {
        match input.read(&mut chunk)? {
            0 => return Err(io::Error::other("it closed the link")),
            len => reply.extend_from_slice(&chunk[..len]),
        }
        match Value::parse(&reply)? {
            Some((Value::Error(error), _)) => return Err(io::Error::other(error)),
            Some((value, _)) => return Ok(value),
            None => {}
        }
    }
    Err(io::Error::other("its reply is too large"))
}
