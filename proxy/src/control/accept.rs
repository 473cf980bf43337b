//! Accepts clients, and hands them to the workers in turn.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotmesh_protocol::stream::{AsyncStream, Stream};
use slotmesh_protocol::tls::Tls;
use socket2::{SockRef, Socket};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::sync::Semaphore;

use crate::shared::{Phase, Shared};

/// The pause after a failed accept, which mostly means that descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// The most clients that are taken from the listen queue once the proxy is stopping.
const MAX_LAST_CLIENTS: usize = 4096;

/// TLS clients that are shaking hands on this thread, only to be told why they are turned away.
static REFUSALS: Semaphore = Semaphore::const_new(8);

pub(super) enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    pub(super) fn register(socket: Socket) -> io::Result<Listener> {
        if socket.local_addr()?.is_unix() {
            UnixListener::from_std(socket.into()).map(Listener::Unix)
        } else {
            TcpListener::from_std(socket.into()).map(Listener::Tcp)
        }
    }

    async fn next_client(&self) -> io::Result<Socket> {
        match self {
            Listener::Tcp(listener) => listener.accept().await?.0.into_std().map(Into::into),
            Listener::Unix(listener) => listener.accept().await?.0.into_std().map(Into::into),
        }
    }

    fn waiting_client(&self) -> io::Result<Socket> {
        let (socket, _) = match self {
            Listener::Tcp(listener) => SockRef::from(listener).accept()?,
            Listener::Unix(listener) => SockRef::from(listener).accept()?,
        };
        socket.set_nonblocking(true).map(|()| socket)
    }
}

/// Runs until the proxy leaves service.
pub(super) async fn accept(listener: Listener, tls: Option<Tls>, shared: Arc<Shared>) {
    let accepting = async {
        loop {
            match listener.next_client().await {
                Ok(socket) => admit(socket, tls.as_ref(), &shared),
                Err(error) => {
                    tracing::warn!("cannot accept a client: {error}");
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            }
        }
    };
    let phase = tokio::select! {
        phase = shared.end_of_service() => phase,
        () = accepting => return,
    };
    // Those in the queue think themselves connected, and closing it would reset them.
    if phase == Phase::Stopping {
        let waiting = (0..MAX_LAST_CLIENTS).map_while(|_| listener.waiting_client().ok());
        waiting.for_each(|socket| admit(socket, tls.as_ref(), &shared));
    }
}

fn admit(socket: Socket, tls: Option<&Tls>, shared: &Shared) {
    if shared.clients.load(Relaxed) >= shared.settings().max_clients
        || !shared.descriptors.admits_client(&socket)
    {
        shared.accepts.rejected.add(1);
        return refuse(socket, tls, "-ERR max number of clients reached\r\n");
    }
    let stream = match Stream::accepted(socket, tls) {
        Ok(stream) => stream,
        Err(error) => return tracing::warn!("cannot take on a client: {error}"),
    };
    shared.clients.fetch_add(1, Relaxed);
    shared.accepts.accepted.add(1);
    let id = shared.accepts.accepted.get();
    shared.mailbox_of(id).post(move |worker| worker.admit_client(id, stream));
}

/// A client that cannot be told is turned away all the same.
fn refuse(socket: Socket, tls: Option<&Tls>, reply: &'static str) {
    let Some(tls) = tls.cloned() else { return drop(Stream::plain(socket).send(reply.as_bytes())) };
    let Ok(place) = REFUSALS.try_acquire() else { return };
    tokio::spawn(async move {
        let _place = place;
        let mut stream =
            AsyncStream::accept(TcpStream::from_std(socket.into())?, Some(&tls)).await?;
        stream.write_all(reply.as_bytes()).await
    });
}
