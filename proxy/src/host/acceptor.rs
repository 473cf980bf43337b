//! Puts listening sockets on the control thread's runtime. Call these from within it.

use std::io;
use std::sync::Arc;

use slotmesh_net::socket::{self, Socket};
use slotmesh_net::task;
use slotmesh_protocol::monitoring;
use slotmesh_protocol::stream::AsyncStream;
use slotmesh_protocol::tls::Tls;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream, UnixListener};

use crate::shared::Shared;

/// A listener for clients.
pub(crate) enum Acceptor {
    Tcp(TcpListener),
    Unix(UnixListener),
    Simulated(Socket),
}

impl Acceptor {
    pub(crate) fn new(listener: Socket) -> io::Result<Acceptor> {
        if task::is_simulated() {
            Ok(Acceptor::Simulated(listener))
        } else if listener.local_addr()?.is_unix() {
            UnixListener::from_std(listener.into()).map(Acceptor::Unix)
        } else {
            TcpListener::from_std(listener.into()).map(Acceptor::Tcp)
        }
    }

    pub(crate) async fn next_client(&self) -> io::Result<Socket> {
        match self {
            Acceptor::Tcp(listener) => listener.accept().await?.0.into_std().map(Into::into),
            Acceptor::Unix(listener) => listener.accept().await?.0.into_std().map(Into::into),
            Acceptor::Simulated(_) => task::when_ready(|| self.waiting_client()).await,
        }
    }

    /// Fails with `WouldBlock` if there is none.
    pub(crate) fn waiting_client(&self) -> io::Result<Socket> {
        let (socket, _) = match self {
            Acceptor::Tcp(listener) => socket::accept(listener),
            Acceptor::Unix(listener) => socket::accept(listener),
            Acceptor::Simulated(listener) => socket::accept(listener),
        }?;
        Ok(socket)
    }
}

/// The work of answering HTTP on `listener`, which never ends.
pub(crate) fn serve_metrics(
    listener: Socket,
    shared: Arc<Shared>,
) -> io::Result<impl Future<Output = ()>> {
    Ok(monitoring::serve(TcpListener::from_std(listener.into())?, monitoring::routes(shared)))
}

/// Shakes hands with a client only to send it `reply`.
pub(crate) async fn turn_away_with_tls(socket: Socket, tls: Tls, reply: &str) -> io::Result<()> {
    let mut stream = AsyncStream::accept(TcpStream::from_std(socket.into())?, Some(&tls)).await?;
    stream.write_all(reply.as_bytes()).await
}
