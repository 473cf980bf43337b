//! A [`Stream`] on tokio.

use std::io::{self, ErrorKind, Read};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::{Stream, late};
use crate::tls::{HANDSHAKE_TIMEOUT, Tls};

/// A connection whose handshake, if it has one, is complete.
pub struct AsyncStream(Stream<TcpStream>);

impl AsyncStream {
    pub fn plain(socket: TcpStream) -> Self {
        AsyncStream(Stream::plain(socket))
    }

    /// The server's end of a new connection.
    pub async fn accept(socket: TcpStream, tls: Option<&Tls>) -> io::Result<Self> {
        Self::shake_hands(Stream::accepted(socket, tls)?).await
    }

    /// Resolves, connects and shakes hands.
    pub async fn connect((host, port): (&str, u16), tls: Option<&Tls>) -> io::Result<Self> {
        let socket = TcpStream::connect((host, port)).await?;
        socket.set_nodelay(true)?;
        Self::shake_hands(Stream::outgoing(socket, tls, host)?).await
    }

    /// The socket, for its options and addresses, and never for its bytes.
    pub fn socket(&self) -> &TcpStream {
        self.0.socket()
    }

    async fn shake_hands(stream: Stream<TcpStream>) -> io::Result<Self> {
        let steps = async {
            while stream.is_handshaking() {
                stream.socket().async_io(Interest::WRITABLE, || stream.speak()).await?;
                stream.socket().async_io(Interest::READABLE, || stream.listen()).await?;
            }
            io::Result::Ok(())
        };
        tokio::time::timeout(HANDSHAKE_TIMEOUT, steps).await.map_err(|_| late())??;
        Ok(AsyncStream(stream))
    }
}

impl AsyncRead for AsyncStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let (mut stream, socket) = (&self.0, self.socket());
        loop {
            ready!(socket.poll_read_ready(cx))?;
            match socket.try_io(Interest::READABLE, || stream.read(buffer.initialize_unfilled())) {
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome.map(|count| buffer.advance(count))),
            }
        }
    }
}

impl AsyncWrite for AsyncStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.socket().poll_write_ready(cx))?;
            match self.socket().try_io(Interest::WRITABLE, || self.0.send(bytes)) {
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// TLS says its farewell when the stream is dropped, and needs the socket open for that.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let stream = &mut self.get_mut().0;
        if stream.is_tls() {
            Poll::Ready(Ok(()))
        } else {
            Pin::new(&mut stream.socket).poll_shutdown(cx)
        }
    }
}
