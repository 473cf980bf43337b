//! The client for ordinary threads.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use slotmesh_host::time;

use super::{Inbox, READ_BYTES, encode, reject_error, timed_out};
use crate::resp::Value;
use crate::stream::{Stream, connect_any};
use crate::tls::Tls;

/// A connection to a server that blocks its thread.
pub struct BlockingConnection {
    stream: Stream<TcpStream>,
    inbox: Inbox,
    timeout: Duration,
}

impl BlockingConnection {
    /// Connects to the first address that answers. `timeout` bounds each attempt, and each later
    /// send and receive.
    pub fn connect(address: impl ToSocketAddrs, timeout: Duration) -> io::Result<Self> {
        let stream = Stream::plain(connect_any(address.to_socket_addrs()?, timeout)?);
        Ok(Self { stream, inbox: Inbox::default(), timeout })
    }

    /// Like [`Self::connect`], to a host and port, and with TLS if `tls` is given.
    pub fn open(peer: (&str, u16), tls: Option<&Tls>, timeout: Duration) -> io::Result<Self> {
        let stream = Stream::connect_blocking(peer, tls, timeout)?;
        Ok(Self { stream, inbox: Inbox::default(), timeout })
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// The socket, for its addresses or to shut it down.
    pub fn stream(&self) -> &TcpStream {
        self.stream.socket()
    }

    /// Sends a command and waits for its reply.
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        self.inbox.begin_call()?;
        self.send(args)?;
        self.receive()
    }

    /// Like [`Self::call`], but an error reply is an `Err` of kind `Other`.
    pub fn query(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        reject_error(self.call(args)?)
    }

    /// Sends a command without waiting for its reply.
    pub fn send(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<()> {
        self.send_bytes(&encode(args))
    }

    /// Sends bytes as they are, such as a whole pipeline.
    pub fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream().set_write_timeout(Some(self.timeout))?;
        (&self.stream).write_all(bytes).map_err(name_timeout)
    }

    /// Waits for the next reply. Nothing is lost if this times out.
    pub fn receive(&mut self) -> io::Result<Value> {
        let started = time::now();
        loop {
            if let Some(reply) = self.inbox.next_reply()? {
                return Ok(reply);
            }
            // Even with no time left, look once more: this thread may be what was slow.
            let left = self.timeout.saturating_sub(time::since(started));
            self.stream().set_read_timeout(Some(left.max(Duration::from_micros(1))))?;
            let mut chunk = [0; READ_BYTES];
            match (&self.stream).read(&mut chunk) {
                Ok(len) => self.inbox.fill(&chunk[..len])?,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(name_timeout(error)),
            }
        }
    }
}

fn name_timeout(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::WouldBlock { timed_out() } else { error }
}
