//! The client for tokio.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, ToSocketAddrs};

use super::{Inbox, READ_BYTES, encode, reject_error, timed_out};
use crate::resp::Value;
use crate::stream::AsyncStream;
use crate::tls::Tls;

/// A connection to a server, for use on a tokio runtime.
pub struct Connection {
    stream: AsyncStream,
    inbox: Inbox,
    timeout: Duration,
}

async fn within<T>(timeout: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(timeout, step).await.map_err(|_| timed_out())?
}

impl Connection {
    /// Resolves and connects. `timeout` bounds that, and each later send and receive.
    pub async fn connect(address: impl ToSocketAddrs, timeout: Duration) -> io::Result<Self> {
        let stream = within(timeout, TcpStream::connect(address)).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: AsyncStream::plain(stream), inbox: Inbox::default(), timeout })
    }

    /// Like [`Self::connect`], to a host and port, and with TLS if `tls` is given.
    pub async fn open(peer: (&str, u16), tls: Option<&Tls>, timeout: Duration) -> io::Result<Self> {
        let stream = within(timeout, AsyncStream::connect(peer, tls)).await?;
        Ok(Self { stream, inbox: Inbox::default(), timeout })
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// The socket, for its addresses.
    pub fn stream(&self) -> &TcpStream {
        self.stream.socket()
    }

    /// Sends a command and waits for its reply.
    pub async fn call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        self.inbox.begin_call()?;
        self.send(args).await?;
        self.receive().await
    }

    /// Like [`Self::call`], but an error reply is an `Err` of kind `Other`.
    pub async fn query(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        reject_error(self.call(args).await?)
    }

    /// Sends a command without waiting for its reply.
    pub async fn send(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<()> {
        within(self.timeout, self.stream.write_all(&encode(args))).await
    }

    /// Waits for the next reply. Nothing is lost if this times out or is cancelled.
    pub async fn receive(&mut self) -> io::Result<Value> {
        let mut chunk = Vec::with_capacity(READ_BYTES);
        within(self.timeout, async {
            loop {
                if let Some(reply) = self.inbox.next_reply()? {
                    return Ok(reply);
                }
                chunk.clear();
                self.stream.read_buf(&mut chunk).await?;
                self.inbox.fill(&chunk)?;
            }
        })
        .await
    }
}
