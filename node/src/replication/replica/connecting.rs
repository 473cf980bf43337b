//! The thread that connects to a master, shakes hands, and reads a snapshot if one is needed.
//!
//! The snapshot goes into a keyspace of its own. The node goes on serving its old data, and keeps
//! it if the transfer breaks or turns out to be damaged.

use std::io::{self, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slotmesh_config::MasterAddress;
use slotmesh_host::thread;
use slotmesh_host::time;
use slotmesh_net::socket::{duplicate, shutdown};
use slotmesh_protocol::clock::unix_time;
use slotmesh_protocol::psync::{self, Answer, Envelope, Introduction};
use slotmesh_protocol::stream::Stream;
use slotmesh_protocol::tls::Tls;
use slotmesh_protocol::topology::NodeId;

use crate::node::Node;
use crate::persistence::{Loaded, Loader};
use crate::replication::KEEP_ALIVE_INTERVAL;
use crate::{cluster, net};

const READ_BYTES: usize = 256 * 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) enum Beginning {
    Continued { new_id: Option<String> },
    Replaced { id: String, offset: u64, data: Box<Loaded> },
}

/// A connection on which the stream comes next.
pub(super) struct Synced {
    pub(super) socket: Stream<TcpStream>,
    /// What has been read of the stream already.
    pub(super) unread: Vec<u8>,
    pub(super) beginning: Beginning,
}

#[derive(Default)]
pub(super) struct Progress {
    pub(super) is_receiving: AtomicBool,
    pub(super) read_bytes: AtomicU64,
    /// The snapshot's announced length, or 0 if it ends with a mark instead.
    pub(super) total_bytes: AtomicU64,
    /// The Unix time, in seconds, at which some of it last came.
    pub(super) heard_at_seconds: AtomicU64,
    is_cancelled: AtomicBool,
    socket: Mutex<Option<Stream<TcpStream>>>,
}

/// Dropping it cancels the attempt.
pub(super) struct Connecting {
    pub(super) progress: Arc<Progress>,
    outcome: Receiver<io::Result<Synced>>,
}

impl Connecting {
    pub(super) fn start(
        node: &Node,
        address: MasterAddress,
        introduction: Introduction,
    ) -> io::Result<Self> {
        let (progress, (report, outcome)) = (Arc::<Progress>::default(), mpsc::channel());
        let timeout = Duration::from_secs(node.settings.repl_timeout);
        let (shared, loader, waker) = (Arc::clone(&progress), Loader::new(node), node.net.waker());
        let tls = net::tls::for_replication(node);
        let master = cluster::view(node).and_then(|view| view.myself().master_id());
        thread::spawn("sync", move || {
            let socket = connect(&address, tls.as_ref(), timeout, &shared);
            // Nobody listens once the attempt is cancelled.
            let _ = report.send(
                socket.and_then(|socket| sync(socket, master, introduction, loader, &shared)),
            );
            let _ = waker.wake();
        })?;
        Ok(Connecting { progress, outcome })
    }

    pub(super) fn poll(&self) -> Option<io::Result<Synced>> {
        let outcome = self.outcome.try_recv().ok()?;
        self.take_socket();
        Some(outcome)
    }

    fn take_socket(&self) -> Option<Stream<TcpStream>> {
        self.progress.socket.lock().ok()?.take()
    }
}

impl Drop for Connecting {
    fn drop(&mut self) {
        self.progress.is_cancelled.store(true, Relaxed);
        if let Some(socket) = self.take_socket() {
            let _ = shutdown(&socket, Shutdown::Both);
        }
    }
}

fn connect(
    address: &MasterAddress,
    tls: Option<&Tls>,
    timeout: Duration,
    progress: &Progress,
) -> io::Result<Stream<TcpStream>> {
    let peer = (address.host.as_str(), address.port);
    let socket = Stream::connect_blocking(peer, tls, timeout.min(CONNECT_TIMEOUT))?;
    socket.socket().set_read_timeout(Some(timeout))?;
    socket.socket().set_write_timeout(Some(timeout))?;
    if let Ok(mut slot) = progress.socket.lock() {
        *slot = Some(Stream::plain(duplicate(socket.socket())?));
    }
    if progress.is_cancelled.load(Relaxed) {
        Err(io::ErrorKind::Interrupted.into())
    } else {
        Ok(socket)
    }
}

fn sync(
    socket: Stream<TcpStream>,
    master: Option<NodeId>,
    introduction: Introduction,
    loader: Loader,
    progress: &Progress,
) -> io::Result<Synced> {
    let mut source = BufReader::with_capacity(READ_BYTES, &socket);
    let beginning = match psync::shake_hands_with(master, introduction, &mut source, &socket)? {
        Answer::Continue(new_id) => Beginning::Continued { new_id },
        Answer::Snapshot(id, offset) => {
            progress.heard_at_seconds.store(unix_time().as_secs(), Relaxed);
            progress.is_receiving.store(true, Relaxed);
            let data = Box::new(receive_snapshot(&mut source, loader, progress)?);
            Beginning::Replaced { id, offset, data }
        }
    };
    let unread = source.buffer().to_vec();
    socket.socket().set_nonblocking(true)?;
    Ok(Synced { socket, unread, beginning })
}

fn receive_snapshot(
    source: &mut BufReader<&Stream<TcpStream>>,
    loader: Loader,
    progress: &Progress,
) -> io::Result<Loaded> {
    let (mut socket, mut last_sign) = (*source.get_ref(), time::now());
    let on_progress = |offset| {
        progress.read_bytes.store(offset, Relaxed);
        progress.heard_at_seconds.store(unix_time().as_secs(), Relaxed);
        if time::since(last_sign) > KEEP_ALIVE_INTERVAL {
            last_sign = time::now();
            let _ = socket.write(b"\n");
        }
    };
    let (envelope, mut body) = Envelope::open(source)?;
    progress.total_bytes.store(if body.limit() == u64::MAX { 0 } else { body.limit() }, Relaxed);
    let loaded = loader.read(&mut body, on_progress).map_err(psync::unusable)?;
    envelope.close(body).map(|()| loaded)
}
