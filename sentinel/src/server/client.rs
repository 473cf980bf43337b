//! Accepts clients, reads their requests and writes their replies.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use slotmesh_protocol::resp::{RequestLimits, RequestParser};
use slotmesh_protocol::stream::AsyncStream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::hub::Hub;
use super::session::Session;

/// The pause after a failed accept, which mostly means that descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// A client that takes longer than this over a reply is disconnected.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REQUEST_BYTES: usize = 64 << 10;
const MAX_ARGUMENTS: usize = 1_024;
const READ_BYTES: usize = 4 << 10;

const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED This sentinel has no password and is in protected mode, \
                         so it takes clients on loopback only\r\n";

/// How many TLS clients beyond `maxclients` may be in a handshake, which is completed only to send
/// them the error.
static SURPLUS: Semaphore = Semaphore::const_new(32);
static LAST_CLIENT_ID: AtomicU64 = AtomicU64::new(0);

pub(super) async fn accept(listener: TcpListener, is_tls: bool, hub: Arc<Hub>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(admit(stream, is_tls, hub.clone()))),
            Err(cause) => {
                tracing::warn!("cannot accept a client: {cause}");
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn admit(socket: TcpStream, is_tls: bool, hub: Arc<Hub>) -> io::Result<()> {
    let place = hub.vacancies.clone().try_acquire_owned();
    let Ok(_surplus) = (place.is_err() && is_tls).then(|| SURPLUS.try_acquire()).transpose() else {
        hub.lock().traffic.rejected_connections += 1;
        return Ok(());
    };
    let stream = AsyncStream::accept(socket, hub.tls.as_ref().filter(|_| is_tls)).await?;
    if place.is_err() {
        return reject(stream, &hub, TOO_MANY).await;
    }
    if hub.settings.protected_mode
        && hub.users.is_open()
        && !stream.socket().peer_addr()?.ip().is_loopback()
    {
        return reject(stream, &hub, PROTECTED).await;
    }
    hub.lock().traffic.connections += 1;
    let id = LAST_CLIENT_ID.fetch_add(1, Ordering::Relaxed) + 1;
    let outcome = serve(stream, &hub, id).await;
    hub.lock().subscribers.leave(id);
    outcome
}

async fn reject(mut stream: AsyncStream, hub: &Hub, reason: &str) -> io::Result<()> {
    hub.lock().traffic.rejected_connections += 1;
    stream.write_all(reason.as_bytes()).await
}

async fn serve(mut stream: AsyncStream, hub: &Arc<Hub>, id: u64) -> io::Result<()> {
    let mut messages = hub.lock().subscribers.join(id);
    let mut session = Session::new(hub.clone(), id);
    let (mut input, mut parser) = (Vec::new(), RequestParser::default());
    while !session.is_closing {
        let limits = RequestLimits {
            max_bulk_bytes: MAX_REQUEST_BYTES,
            max_arguments: MAX_ARGUMENTS,
            max_inline_bytes: MAX_REQUEST_BYTES,
            max_request_bytes: MAX_REQUEST_BYTES,
            unauthenticated: !session.is_logged_in,
        };
        match parser.parse(&input, &limits) {
            Ok(Some(len)) => {
                let words = parser.argv(&input).iter().map(|word| String::from_utf8(word.into()));
                let words: Result<Vec<String>, _> = words.collect();
                input.drain(..len);
                match words {
                    Ok(words) => session.run(&words).await,
                    Err(_) => session.reply.error("ERR a sentinel takes only UTF-8 arguments"),
                }
            }
            Ok(None) => {
                input.reserve(READ_BYTES);
                tokio::select! {
                    read = stream.read_buf(&mut input) => session.is_closing = read? == 0,
                    message = messages.recv() => match message {
                        Some(message) => message.write(&mut session.reply),
                        None => session.is_closing = true,
                    },
                }
            }
            Err(cause) => {
                session.reply.error(format!("ERR {cause}"));
                session.is_closing = true;
            }
        }
        timeout(WRITE_TIMEOUT, stream.write_all(session.reply.as_bytes())).await??;
        session.reply.clear();
    }
    Ok(())
}
