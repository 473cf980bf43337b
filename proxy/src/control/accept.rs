//! Accepts clients, and hands them to the workers in turn.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotmesh_net::socket::Socket;
use slotmesh_net::task;
use slotmesh_protocol::stream::Stream;
use slotmesh_protocol::tls::Tls;
use tokio::sync::Semaphore;

use crate::host::{self, Acceptor};
use crate::shared::{Phase, Shared};

/// The pause after a failed accept, which mostly means that descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// The most clients that are taken from the listen queue once the proxy is stopping.
const MAX_LAST_CLIENTS: usize = 4096;

/// TLS clients that are shaking hands on this thread, only to be told why they are turned away.
static REFUSALS: Semaphore = Semaphore::const_new(8);

/// Runs until the proxy leaves service.
pub(super) async fn accept(listener: Acceptor, tls: Option<Tls>, shared: Arc<Shared>) {
    let accepting = async {
        loop {
            match listener.next_client().await {
                Ok(socket) => admit(socket, tls.as_ref(), &shared),
                Err(error) => {
                    tracing::warn!("cannot accept a client: {error}");
                    task::sleep(ACCEPT_RETRY).await;
                }
            }
        }
    };
    let phase = tokio::select! {
        biased;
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
    task::spawn(async move {
        let _ = host::turn_away_with_tls(socket, tls, reply).await;
        drop(place);
    });
}
