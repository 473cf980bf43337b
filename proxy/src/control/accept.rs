//! Accepts clients, and hands them to the workers in turn.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::TcpListener;

use crate::shared::{Phase, Shared};

/// The pause after a failed accept, which mostly means that descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// The most clients that are taken from the listen queue once the proxy is stopping.
const MAX_LAST_CLIENTS: usize = 4096;

/// Runs until the proxy leaves service.
pub(super) async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let accepting = async {
        loop {
            match listener.accept().await.and_then(|(stream, _)| stream.into_std()) {
                Ok(stream) => admit(stream, &shared),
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
    if let (Phase::Stopping, Ok(listener)) = (phase, listener.into_std()) {
        let waiting = listener.incoming().take(MAX_LAST_CLIENTS).map_while(Result::ok);
        let waiting = waiting.filter(|stream| stream.set_nonblocking(true).is_ok());
        waiting.for_each(|stream| admit(stream, &shared));
    }
}

fn admit(mut stream: std::net::TcpStream, shared: &Shared) {
    if shared.clients.load(Relaxed) >= shared.settings().max_clients
        || !shared.descriptors.admits_client(&stream)
    {
        shared.accepts.rejected.add(1);
        // A client that cannot be told is turned away all the same.
        let _ = stream.write(b"-ERR max number of clients reached\r\n");
        return;
    }
    shared.clients.fetch_add(1, Relaxed);
    shared.accepts.accepted.add(1);
    let id = shared.accepts.accepted.get();
    shared.mailbox_of(id).post(move |worker| worker.admit_client(id, stream));
}
