//! The client for tokio.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::time::Duration;

use slotmesh_net::{socket, task};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, ToSocketAddrs};

use super::{Inbox, READ_BYTES, encode, reject_error, timed_out};
use crate::resp::Value;
use crate::stream::{AsyncStream, Stream};
use crate::tls::Tls;

/// A connection to a server, for use on a tokio runtime.
pub struct Connection {
    transport: Transport,
    inbox: Inbox,
    timeout: Duration,
}

enum Transport {
    Tokio(AsyncStream),
    /// tokio cannot wait for a simulated socket.
    Simulated(Stream),
}

impl Transport {
    async fn open((host, port): (&str, u16), tls: Option<&Tls>) -> io::Result<Transport> {
        if !task::is_simulated() {
            return AsyncStream::connect((host, port), tls).await.map(Transport::Tokio);
        }
        let address = socket::resolve(host, port)?.pop().ok_or(io::ErrorKind::NotFound)?;
        let stream = Stream::connect(address, tls, host)?;
        task::when_ready(|| socket::check_connected(&stream)).await?;
        Ok(Transport::Simulated(stream))
    }

    async fn write_all(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        match self {
            Transport::Tokio(stream) => stream.write_all(bytes).await?,
            Transport::Simulated(stream) => {
                while !bytes.is_empty() {
                    bytes = &bytes[task::when_ready(|| stream.send(bytes)).await?..];
                }
            }
        }
        Ok(())
    }

    async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Transport::Tokio(stream) => stream.read(buffer).await,
            Transport::Simulated(stream) => task::when_ready(|| (&*stream).read(buffer)).await,
        }
    }
}

async fn within<T>(timeout: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    task::timeout(timeout, step).await.ok_or_else(timed_out)?
}

impl Connection {
    /// Resolves and connects. `timeout` bounds that, and each later send and receive.
    pub async fn connect(address: impl ToSocketAddrs, timeout: Duration) -> io::Result<Self> {
        let stream = within(timeout, TcpStream::connect(address)).await?;
        stream.set_nodelay(true)?;
        let transport = Transport::Tokio(AsyncStream::plain(stream));
        Ok(Self { transport, inbox: Inbox::default(), timeout })
    }

    /// Like [`Self::connect`], to a host and port, and with TLS if `tls` is given.
    pub async fn open(peer: (&str, u16), tls: Option<&Tls>, timeout: Duration) -> io::Result<Self> {
        let transport = within(timeout, Transport::open(peer, tls)).await?;
        Ok(Self { transport, inbox: Inbox::default(), timeout })
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// The socket, for its addresses. Code that runs in the simulator uses [`Self::peer_address`].
    pub fn stream(&self) -> &TcpStream {
        match &self.transport {
            Transport::Tokio(stream) => stream.socket(),
            Transport::Simulated(_) => panic!("a simulated connection has no tokio socket"),
        }
    }

    pub fn peer_address(&self) -> io::Result<SocketAddr> {
        match &self.transport {
            Transport::Tokio(stream) => stream.socket().peer_addr(),
            Transport::Simulated(stream) => {
                stream.peer_address().ok_or(io::ErrorKind::NotConnected.into())
            }
        }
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
        within(self.timeout, self.transport.write_all(&encode(args))).await
    }

    /// Waits for the next reply. Nothing is lost if this times out or is cancelled.
    pub async fn receive(&mut self) -> io::Result<Value> {
        let mut chunk = vec![0; READ_BYTES];
        within(self.timeout, async {
            loop {
                if let Some(reply) = self.inbox.next_reply()? {
                    return Ok(reply);
                }
                let len = self.transport.read(&mut chunk).await?;
                self.inbox.fill(&chunk[..len])?;
            }
        })
        .await
    }
}
