//! Passes the listening sockets from a running proxy to the one that replaces it.
//!
//! Both then hold the same sockets, with one queue of waiting connections, so none is refused or
//! reset whichever accepts it. `SO_REUSEPORT` would give each a queue, and the kernel resets what
//! is in a queue when it closes.
//!
//! The successor connects to `handover-socket`. It is sent the descriptors, with two bytes
//! (little-endian) that say how many slots the predecessor cannot serve. Once it serves no fewer it
//! begins to accept, and sends one byte. Only then does the predecessor stop accepting, and drain.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg, sockopt,
};
use socket2::Socket;
use tokio::io::AsyncReadExt;

use crate::host::listeners::Listeners;
use crate::shared::{Phase, Shared};

const MAX_SOCKETS: usize = 16;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_SOCKETS));
const TAKEN_OVER: u8 = b'!';
/// How long a predecessor may take to send its sockets.
const OFFER_TIMEOUT: Duration = Duration::from_secs(10);
/// How many times `connect-timeout` a successor may take to learn the cluster.
const LEARNING_TIMEOUTS: u32 = 5;
const LEARNING_CHECK: Duration = Duration::from_millis(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// The proxy that is being replaced. If this is dropped, it goes on as before.
pub(crate) struct Predecessor {
    stream: UnixStream,
    unserved_slots: usize,
}

impl Predecessor {
    /// The proxy that listens at `path`, if there is one, and its sockets.
    pub(crate) fn find(path: &Path) -> io::Result<Option<(Predecessor, Vec<Socket>)>> {
        use ErrorKind::{ConnectionRefused, NotFound};
        let stream = match UnixStream::connect(path) {
            Err(cause) if matches!(cause.kind(), NotFound | ConnectionRefused) => return Ok(None),
            outcome => outcome?,
        };
        check_peer(&stream)?;
        stream.set_read_timeout(Some(OFFER_TIMEOUT))?;
        let (mut unserved, mut space) = ([0; 2], [MaybeUninit::uninit(); CONTROL_BYTES]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut data = [IoSliceMut::new(&mut unserved)];
        let outcome = recvmsg(&stream, &mut data, &mut control, RecvFlags::CMSG_CLOEXEC);
        let (Ok(_), Some(RecvAncillaryMessage::ScmRights(sockets))) =
            (outcome, control.drain().next())
        else {
            return Err(io::Error::other("what listens there has handed over no socket"));
        };
        let predecessor =
            Predecessor { stream, unserved_slots: u16::from_le_bytes(unserved).into() };
        Ok(Some((predecessor, sockets.map(Socket::from).collect())))
    }

    /// Waits until this proxy can serve as many slots.
    pub(crate) fn catch_up(&self, shared: &Shared) -> io::Result<()> {
        let deadline = Instant::now() + shared.settings().connect_timeout * LEARNING_TIMEOUTS;
        loop {
            let routes = shared.routes.load_full();
            match routes.coverage() {
                Err(_) if routes.is_known() && routes.unserved_slots() <= self.unserved_slots => {
                    return Ok(());
                }
                Err(_) if Instant::now() < deadline => std::thread::sleep(LEARNING_CHECK),
                Err(why) => return Err(io::Error::other(format!("{why}; the old proxy goes on"))),
                Ok(()) => return Ok(()),
            }
        }
    }

    /// Tells it to stop accepting, and to drain.
    pub(crate) fn relieve(mut self) {
        // It fails only if the predecessor has stopped meanwhile.
        let _ = self.stream.write_all(&[TAKEN_OVER]);
    }
}

/// Whoever has the sockets has the clients and their passwords.
fn check_peer(stream: &impl AsFd) -> io::Result<()> {
    let (peer, own) = (sockopt::socket_peercred(stream)?.uid, rustix::process::geteuid());
    if peer == own { Ok(()) } else { Err(io::Error::other("the other process is another user's")) }
}

/// Listens for a successor. The file stays when the proxy ends, and the next one replaces it.
pub(crate) fn listen(path: &Path, listeners: &mut Listeners) -> io::Result<UnixListener> {
    listeners.unix(path, 0o600).map(Into::into)
}

/// Offers `sockets` to one successor at a time, until one takes over.
pub(crate) async fn await_successor(
    listener: tokio::net::UnixListener,
    sockets: Vec<Socket>,
    shared: Arc<Shared>,
) {
    loop {
        let offered = async { offer(listener.accept().await?.0, &sockets, &shared).await };
        match offered.await {
            Ok(()) => break,
            Err(cause) => tracing::warn!("a successor has not taken over: {cause}"),
        }
        tokio::time::sleep(ACCEPT_RETRY).await;
    }
    tracing::info!("a successor has taken over");
    shared.leave_service(Phase::Replaced);
}

async fn offer(
    mut stream: tokio::net::UnixStream,
    sockets: &[Socket],
    shared: &Shared,
) -> io::Result<()> {
    check_peer(&stream)?;
    send_sockets(&stream, sockets, shared.routes.load().unserved_slots() as u16)?;
    match stream.read_u8().await {
        Ok(TAKEN_OVER) => Ok(()),
        _ => Err(io::Error::other("it has given up")),
    }
}

fn send_sockets(stream: &impl AsFd, sockets: &[Socket], unserved_slots: u16) -> io::Result<()> {
    let descriptors = Vec::from_iter(sockets.iter().map(AsFd::as_fd));
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !control.push(SendAncillaryMessage::ScmRights(&descriptors)) {
        return Err(io::Error::other("there are too many sockets to hand over"));
    }
    let data = unserved_slots.to_le_bytes();
    sendmsg(stream, &[IoSlice::new(&data)], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// Puts the listener for successors on the runtime that the caller is in.
pub(crate) fn register(listener: UnixListener) -> io::Result<tokio::net::UnixListener> {
    tokio::net::UnixListener::from_std(listener)
}
