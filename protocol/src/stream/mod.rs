//! A connection that is plain or TLS, and behaves like a socket either way.
//!
//! Loops that poll for edges rely on two things that TLS does not give by itself, and that
//! [`Stream`] does. A read that says [`Received::All`] leaves nothing behind, in the socket or in
//! the decrypter. And a write counts exactly the bytes that the peer can get: none of them is still
//! in a buffer here, and none beyond them can be decrypted.

mod asynchronous;
mod session;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use asynchronous::AsyncStream;
use session::Session;
use slotmesh_net::socket::{self, Socket, write as send};

use crate::tls::Tls;

/// What a read found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    /// The socket was empty.
    Nothing,
    /// All the bytes that the socket had. The end of the stream may yet lie behind them.
    All,
    /// Another read may find more.
    Some,
    End,
}

/// A socket, and its TLS session if it has one. Reading drives the handshake.
pub struct Stream<S: AsFd = Socket> {
    socket: S,
    /// Shared with the clones of this stream.
    session: Option<Arc<Mutex<Session>>>,
}

impl<S: AsFd> Stream<S> {
    pub fn plain(socket: S) -> Self {
        Stream { socket, session: None }
    }

    /// The server's end of a new connection.
    pub fn accepted(socket: S, tls: Option<&Tls>) -> io::Result<Self> {
        Ok(Self::new(socket, tls.map(Session::server).transpose()?))
    }

    /// The client's end of a connection to `host`, which may still be connecting.
    pub fn outgoing(socket: S, tls: Option<&Tls>, host: &str) -> io::Result<Self> {
        Ok(Self::new(socket, tls.map(|tls| Session::client(tls, host)).transpose()?))
    }

    fn new(socket: S, session: Option<Session>) -> Self {
        Stream { socket, session: session.map(|session| Arc::new(Mutex::new(session))) }
    }

    /// The socket, for its options and addresses, and never for its bytes.
    pub fn socket(&self) -> &S {
        &self.socket
    }

    /// The other end. `None` for a Unix socket, or one that is not connected.
    pub fn peer_address(&self) -> Option<SocketAddr> {
        socket::peer_address(&self.socket)
    }

    /// This end. `None` for a Unix socket.
    pub fn local_address(&self) -> Option<SocketAddr> {
        socket::local_address(&self.socket)
    }

    #[inline]
    pub fn is_tls(&self) -> bool {
        self.session.is_some()
    }

    pub fn is_handshaking(&self) -> bool {
        self.session().is_some_and(|session| session.is_handshaking())
    }

    /// Reads once, appending to `bytes`, which must have spare capacity. TLS may append more than
    /// that, by at most one record, or nothing at all.
    #[inline]
    pub fn receive(&self, bytes: &mut Vec<u8>) -> io::Result<Received> {
        match self.session() {
            None => receive(self.as_fd(), bytes),
            Some(mut session) => session.receive(self.as_fd(), bytes),
        }
    }

    /// Writes what the socket takes, or fails with `WouldBlock`. After less than all, wait for the
    /// socket's next event, and then offer the rest unchanged: TLS has encrypted its beginning.
    /// If less than that is offered, the count may lag behind what the peer has.
    #[inline]
    pub fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        match self.session() {
            None => send(self.as_fd(), bytes),
            Some(mut session) => session.send(self.as_fd(), bytes),
        }
    }

    #[inline]
    fn session(&self) -> Option<MutexGuard<'_, Session>> {
        self.session.as_ref().map(|it| it.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Writes what the handshake has to say.
    fn speak(&self) -> io::Result<()> {
        self.session().map_or(Ok(()), |mut session| session.flush(self.as_fd()))
    }

    /// Reads what the peer has to say in the handshake.
    fn listen(&self) -> io::Result<()> {
        if self.session().map_or(Ok(true), |mut session| session.read_ahead(self.as_fd()))? {
            Ok(())
        } else {
            Err(io::Error::new(ErrorKind::UnexpectedEof, "closed during the TLS handshake"))
        }
    }
}

impl Stream {
    /// Starts to connect without blocking. `host` is the name that `address` was found under.
    pub fn connect(address: SocketAddr, tls: Option<&Tls>, host: &str) -> io::Result<Self> {
        Stream::outgoing(socket::connect(address, None)?, tls, host)
    }
}

impl<S: AsFd + From<OwnedFd>> Stream<S> {
    /// A second handle on the stream, for another thread. Only one may be writing.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Stream { socket: socket::duplicate(&self.socket)?, session: self.session.clone() })
    }
}

impl Stream<TcpStream> {
    /// Connects to the first address of `host` that answers, and completes the handshake.
    /// `timeout` bounds each step, and stays on the socket for reads and writes.
    pub fn connect_blocking(
        (host, port): (&str, u16),
        tls: Option<&Tls>,
        timeout: Duration,
    ) -> io::Result<Self> {
        let socket = connect_any(socket::resolve(host, port)?, timeout)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        let stream = Stream::outgoing(socket, tls, host)?;
        while stream.is_handshaking() {
            let step = stream.speak().and_then(|()| stream.listen());
            step.map_err(|it| if it.kind() == ErrorKind::WouldBlock { late() } else { it })?;
        }
        Ok(stream)
    }

    /// Reads as the stream does, but lets another thread write while it waits.
    pub fn reader(&self) -> impl Read {
        Reader(self)
    }
}

struct Reader<'a>(&'a Stream<TcpStream>);

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.0.session().is_some_and(|session| !session.has_unread()) {
            self.0.socket.peek(&mut [0])?;
            if let Some(mut session) = self.0.session()
                && !session.read_ahead(self.0.as_fd())?
            {
                return Ok(0);
            }
        }
        self.0.read(buffer)
    }
}

pub(crate) fn connect_any(
    addresses: impl IntoIterator<Item = SocketAddr>,
    timeout: Duration,
) -> io::Result<TcpStream> {
    let mut attempt = Err(io::Error::new(ErrorKind::NotFound, "the name has no address"));
    for address in addresses {
        attempt = attempt.or_else(|_| socket::connect_blocking(address, timeout));
    }
    let socket = attempt?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

fn late() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "the TLS handshake was not answered in time")
}

#[inline]
fn receive(socket: BorrowedFd, bytes: &mut Vec<u8>) -> io::Result<Received> {
    let room = bytes.capacity() - bytes.len();
    match socket::read_appending(socket, bytes) {
        Ok(0) => Ok(Received::End),
        Ok(count) if count < room => Ok(Received::All),
        Ok(_) => Ok(Received::Some),
        Err(cause) => match cause.kind() {
            ErrorKind::Interrupted => Ok(Received::Some),
            ErrorKind::WouldBlock => Ok(Received::Nothing),
            _ => Err(cause),
        },
    }
}

/// Unlike with [`Stream::receive`], only `WouldBlock` says that nothing is left.
impl<S: AsFd> Read for &Stream<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.session() {
            None => socket::read(self.as_fd(), buffer),
            Some(mut session) => session.read(self.as_fd(), buffer),
        }
    }
}

impl<S: AsFd> Write for &Stream<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<S: AsFd> AsFd for Stream<S> {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl<S: AsFd> AsRawFd for Stream<S> {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl<S: AsFd> Drop for Stream<S> {
    fn drop(&mut self) {
        if let Some(Ok(mut session)) =
            self.session.take().and_then(Arc::into_inner).map(Mutex::into_inner)
        {
            session.close(self.as_fd());
        }
        socket::closing(&self.socket);
    }
}
