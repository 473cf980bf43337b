//! The thread that connects to a master, shakes hands, and reads a snapshot if one is needed.
//!
//! The snapshot goes into a keyspace of its own. The node goes on serving its old data, and keeps
//! it if the transfer breaks or turns out to be damaged.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use slotmesh_config::MasterAddress;

use super::handshake::{Handshake, Introduction, Next};
use crate::node::Node;
use crate::persistence::{Loaded, Loader};
use crate::replication::KEEP_ALIVE_INTERVAL;

const MAX_LINE_BYTES: u64 = 4096;
const READ_BYTES: usize = 256 * 1024;
const EOF_MARK_BYTES: usize = 40;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) enum Beginning {
    Continued { new_id: Option<String> },
    Replaced { id: String, offset: u64, data: Box<Loaded> },
}

/// A connection on which the stream comes next.
pub(super) struct Synced {
    pub(super) socket: TcpStream,
    /// What has been read of the stream already.
    pub(super) unread: Vec<u8>,
    pub(super) beginning: Beginning,
}

#[derive(Default)]
pub(super) struct Progress {
    pub(super) is_receiving: AtomicBool,
    pub(super) read_bytes: AtomicU64,
    is_cancelled: AtomicBool,
    socket: Mutex<Option<TcpStream>>,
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
        std::thread::Builder::new().name("sync".into()).spawn(move || {
            let socket = connect(&address, timeout, &shared);
            // Nobody listens once the attempt is cancelled.
            let _ =
                report.send(socket.and_then(|socket| sync(socket, introduction, loader, &shared)));
            let _ = waker.wake();
        })?;
        Ok(Connecting { progress, outcome })
    }

    pub(super) fn poll(&self) -> Option<io::Result<Synced>> {
        let outcome = self.outcome.try_recv().ok()?;
        self.take_socket();
        Some(outcome)
    }

    fn take_socket(&self) -> Option<TcpStream> {
        self.progress.socket.lock().ok()?.take()
    }
}

impl Drop for Connecting {
    fn drop(&mut self) {
        self.progress.is_cancelled.store(true, Relaxed);
        if let Some(socket) = self.take_socket() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

fn connect(
    address: &MasterAddress,
    timeout: Duration,
    progress: &Progress,
) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("its name has no address"));
    for address in (address.host.as_str(), address.port).to_socket_addrs()? {
        outcome =
            outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout.min(CONNECT_TIMEOUT)));
    }
    let socket = outcome?;
    socket.set_read_timeout(Some(timeout))?;
    socket.set_write_timeout(Some(timeout))?;
    socket.set_nodelay(true)?;
    if let Ok(mut slot) = progress.socket.lock() {
        *slot = Some(socket.try_clone()?);
    }
    if progress.is_cancelled.load(Relaxed) {
        Err(io::ErrorKind::Interrupted.into())
    } else {
        Ok(socket)
    }
}

fn sync(
    socket: TcpStream,
    introduction: Introduction,
    loader: Loader,
    progress: &Progress,
) -> io::Result<Synced> {
    let mut source = BufReader::with_capacity(READ_BYTES, &socket);
    let (mut handshake, mut bytes) = Handshake::new(introduction);
    let beginning = loop {
        (&socket).write_all(&bytes)?;
        match handshake.on_line(&read_line(&mut source)?).map_err(io::Error::other)? {
            Next::Send(more) => bytes = more,
            Next::Continue(new_id) => break Beginning::Continued { new_id },
            Next::Snapshot(id, offset) => {
                progress.is_receiving.store(true, Relaxed);
                let data = Box::new(receive_snapshot(&mut source, loader, progress)?);
                break Beginning::Replaced { id, offset, data };
            }
        }
    };
    let unread = source.buffer().to_vec();
    socket.set_nonblocking(true)?;
    Ok(Synced { socket, unread, beginning })
}

/// It comes after `$length`, or between two copies of the mark in `$EOF:mark`.
fn receive_snapshot(
    source: &mut BufReader<&TcpStream>,
    loader: Loader,
    progress: &Progress,
) -> io::Result<Loaded> {
    let mut header = String::new();
    while header.is_empty() {
        header = read_line(source)?;
    }
    let (mut socket, mut last_sign) = (*source.get_ref(), Instant::now());
    let on_progress = |offset| {
        progress.read_bytes.store(offset, Relaxed);
        if last_sign.elapsed() > KEEP_ALIVE_INTERVAL {
            last_sign = Instant::now();
            let _ = socket.write(b"\n");
        }
    };
    let damaged = |cause: &dyn std::fmt::Display| {
        io::Error::other(format!("its snapshot is unusable: {cause}"))
    };
    if let Some(mark) = header.strip_prefix("$EOF:") {
        let (loaded, mut end) = (
            loader.read(&mut *source, on_progress).map_err(|it| damaged(&it))?,
            [0; EOF_MARK_BYTES],
        );
        source.read_exact(&mut end)?;
        return if end == mark.as_bytes() {
            Ok(loaded)
        } else {
            Err(damaged(&"the end mark is missing"))
        };
    }
    let length = header.strip_prefix('$').and_then(|length| length.parse().ok());
    let mut body = source.take(length.ok_or_else(|| damaged(&header.escape_debug()))?);
    let loaded = loader.read(&mut body, on_progress).map_err(|it| damaged(&it))?;
    if body.limit() == 0 { Ok(loaded) } else { Err(damaged(&"it is shorter than announced")) }
}

fn read_line(source: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    source.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\n") {
        return Err(io::Error::other("it closed the link, or does not speak RESP"));
    }
    Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned())
}
