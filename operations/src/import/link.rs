//! A link to a master like a proxy's, with one session that has one request out at a time.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Duration;

use slotmesh_protocol::link::{DEFERRED, LATE_HEADER_BYTES, OPEN, SessionHeader};
use slotmesh_protocol::resp::{ReplyScanner, Value, encode_command};
use slotmesh_protocol::stream::AsyncStream;
use slotmesh_protocol::topology::Address;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::Peer;
use crate::member::{Access, MemberError, confirm_id};

const READ_BYTES: usize = 64 << 10;
const MAX_REPLY_BYTES: usize = 1 << 30;

pub(super) struct ImportLink {
    address: Address,
    stream: AsyncStream,
    timeout: Duration,
}

impl ImportLink {
    pub(super) async fn open(peer: &Peer, access: &Access) -> Result<ImportLink, MemberError> {
        let address = &peer.address;
        let fail = |error| MemberError::io(address, &error);
        let connecting = AsyncStream::connect((&address.host, address.port), access.tls.as_ref());
        let stream = within(access.timeout, connecting).await.map_err(fail)?;
        let mut link = ImportLink { address: address.clone(), stream, timeout: access.timeout };
        if let Some(credentials) = access.credentials() {
            let words = ["AUTH"].into_iter().chain(credentials);
            link.query(&Vec::from_iter(words.map(str::as_bytes))).await?;
        }
        confirm_id(address, peer.id, link.call(&[b"CLUSTER", b"MYID"]).await?)?;
        link.query(&OPEN).await?;
        let session = RandomState::new().hash_one(address) | 1;
        let header = SessionHeader { session, ..SessionHeader::default() }.encode();
        link.stream.write_all(&header).await.map_err(fail)?;
        Ok(link)
    }

    async fn call(&mut self, words: &[&[u8]]) -> Result<Value, MemberError> {
        let mut request = Vec::new();
        encode_command(&mut request, words);
        self.send(&request).await?;
        self.receive().await
    }

    pub(super) async fn query(&mut self, words: &[&[u8]]) -> Result<(), MemberError> {
        match self.call(words).await? {
            Value::Error(problem) => Err(MemberError { address: self.address.clone(), problem }),
            _ => Ok(()),
        }
    }

    pub(super) async fn send(&mut self, request: &[u8]) -> Result<(), MemberError> {
        let sent = within(self.timeout, self.stream.write_all(request)).await;
        sent.map_err(|error| MemberError::io(&self.address, &error))
    }

    pub(super) async fn receive(&mut self) -> Result<Value, MemberError> {
        let reply = within(self.timeout, read_reply(&mut self.stream)).await;
        reply.map_err(|error| MemberError::io(&self.address, &error))
    }
}

async fn read_reply(stream: &mut AsyncStream) -> io::Result<Value> {
    let (mut input, mut scanner) = (Vec::new(), ReplyScanner::default());
    while input.len() < MAX_REPLY_BYTES {
        input.reserve(READ_BYTES);
        if stream.read_buf(&mut input).await? == 0 {
            return Err(io::Error::other("the node closed the connection"));
        }
        let start = if input[0] == DEFERRED { 1 + LATE_HEADER_BYTES } else { 0 };
        let reply = input.get(start..).unwrap_or_default();
        if scanner.scan(reply)?.is_some()
            && let Some((value, _)) = Value::parse(reply)?
        {
            return Ok(value);
        }
    }
    Err(io::Error::other("the reply is too large"))
}

async fn within<T>(timeout: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(timeout, step).await.map_err(|_| io::Error::other("no answer in time"))?
}
