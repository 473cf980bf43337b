//! The thread that reads the source, and turns it into commands for the cluster.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::psync::{self, Answer, Envelope, Introduction};
use slotmesh_protocol::resp::{Argv, RequestLimits, RequestParser, encode_command};
use slotmesh_protocol::stream::Stream;
use slotmesh_rdb::{Item, Reader};
use slotmesh_store::Packing;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::batch::Command;
use super::identity::{Identity, read_info};
use super::source::{RdbFile, database};
use super::{Server, Source};
use crate::Error;

/// The most bytes queued for the cluster. When the queue is full, reading stops and the source's
/// replica output buffer fills.
const QUEUE_BYTES: usize = 16 << 20;
const UNIT_OVERHEAD_BYTES: usize = 256;
/// The largest command or transaction, as Redis's `client-query-buffer-limit` has it.
const MAX_UNIT_BYTES: usize = 1 << 30;
const READ_BYTES: usize = 64 << 10;
/// For how long the source may be silent or unreachable. It pings a replica every ten seconds.
pub(super) const SOURCE_PATIENCE: Duration = Duration::from_secs(60);
pub(super) const RECONNECT_PAUSE: Duration = Duration::from_millis(200);

/// Commands that are applied as one.
pub(super) struct Unit {
    pub(super) commands: Vec<Command>,
    /// The offset in the stream at its end. The last unit of a snapshot is the first to have one.
    pub(super) offset: Option<u64>,
    _room: OwnedSemaphorePermit,
}

impl Unit {
    /// Its commands, or 1 if it has none.
    pub(super) fn weight(&self) -> usize {
        self.commands.len().max(1)
    }
}

pub(super) struct Feed {
    pub(super) units: mpsc::UnboundedReceiver<Result<Unit, Error>>,
    pub(super) state: Arc<FeedState>,
}

#[derive(Default)]
pub(super) struct FeedState {
    /// The keys of the snapshot so far.
    pub(super) keys: AtomicU64,
    /// The link, once its handshake is over.
    socket: Mutex<Option<Arc<Stream<TcpStream>>>>,
}

impl Feed {
    pub(super) fn start(source: Source, identity: Arc<Identity>) -> Feed {
        let ((sender, units), state) = (mpsc::unbounded_channel(), Arc::<FeedState>::default());
        let room = Arc::new(Semaphore::new(QUEUE_BYTES));
        let outlet = Outlet { sender, room, runtime: Handle::current(), state: state.clone() };
        std::thread::spawn(move || {
            let outcome = match &source {
                Source::Server(server) => Replica::new(server, &identity, &outlet).run(),
                Source::File(path) => RdbFile::open(path).and_then(|file| outlet.pour(file)),
            };
            if let Err(error) = outcome {
                let _ = outlet.sender.send(Err(error));
            }
        });
        Feed { units, state }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.units.close();
        self.state.set_socket(None);
    }
}

impl FeedState {
    /// Tells the source how far the cluster has come, or only that this replica lives.
    pub(super) fn acknowledge(&self, applied: Option<u64>) {
        let mut bytes = Vec::new();
        match applied {
            Some(offset) => {
                encode_command(&mut bytes, &[b"REPLCONF", b"ACK", offset.to_string().as_bytes()])
            }
            None => bytes.push(b'\n'),
        }
        if let Some(socket) = &*self.socket.lock().unwrap_or_else(PoisonError::into_inner) {
            // The reader notices a broken link.
            let _ = (&**socket).write_all(&bytes);
        }
    }

    fn set_socket(&self, socket: Option<Arc<Stream<TcpStream>>>) {
        let mut slot = self.socket.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(old) = std::mem::replace(&mut *slot, socket) {
            let _ = old.socket().shutdown(Shutdown::Both);
        }
    }
}

/// The thread's end of the queue.
struct Outlet {
    sender: mpsc::UnboundedSender<Result<Unit, Error>>,
    room: Arc<Semaphore>,
    runtime: Handle,
    state: Arc<FeedState>,
}

impl Outlet {
    fn send(&self, commands: Vec<Command>, offset: Option<u64>) -> Result<(), Error> {
        let bytes = commands.iter().map(Command::bytes).sum::<usize>() + UNIT_OVERHEAD_BYTES;
        let room = self.room.clone().acquire_many_owned(bytes.min(QUEUE_BYTES) as u32);
        let _room = self.runtime.block_on(room).or(Err(Error::Cancelled))?;
        self.sender.send(Ok(Unit { commands, offset, _room })).or(Err(Error::Cancelled))
    }

    fn send_item(&self, item: Item) -> Result<(), Error> {
        let send = |db, words: &[&[u8]]| self.send(vec![Command::new(db, words)?], None);
        match item {
            Item::Aux { .. } => Ok(()),
            Item::Function(code) => send(0, &[b"FUNCTION", b"LOAD", &code]),
            Item::Key { db, entry, .. } => {
                self.state.keys.fetch_add(1, Relaxed);
                slotmesh_rdb::rebuild(&entry, &mut |words| send(database(db), words))
            }
        }
    }

    fn pour(&self, mut file: RdbFile) -> Result<(), Error> {
        while let Some(item) = file.next()? {
            self.send_item(item)?;
        }
        self.send(Vec::new(), Some(0))
    }
}

/// Why the connection to the source ended.
enum Break {
    /// A new connection may resume from the same replication offset.
    Link(io::Error),
    Fatal(Error),
}

impl From<io::Error> for Break {
    fn from(error: io::Error) -> Self {
        Break::Link(error)
    }
}

impl From<Error> for Break {
    fn from(error: Error) -> Self {
        Break::Fatal(error)
    }
}

struct Replica<'a> {
    server: &'a Server,
    identity: &'a Identity,
    outlet: &'a Outlet,
    /// The stream's ID, and the end of the last whole command read. `None` until the snapshot is in.
    position: Option<(String, u64)>,
    db: u32,
    /// The commands of an open `MULTI`, and their size.
    block: Option<(Vec<Command>, usize)>,
    last_heard: Instant,
}

impl<'a> Replica<'a> {
    fn new(server: &'a Server, identity: &'a Identity, outlet: &'a Outlet) -> Self {
        Replica {
            server,
            identity,
            outlet,
            position: None,
            db: 0,
            block: None,
            last_heard: Instant::now(),
        }
    }

    fn run(mut self) -> Result<(), Error> {
        while !self.outlet.sender.is_closed() {
            let Err(cause) = self.link();
            self.outlet.state.set_socket(None);
            match cause {
                Break::Fatal(error) => return Err(error),
                Break::Link(error)
                    if self.position.is_none() || self.last_heard.elapsed() > SOURCE_PATIENCE =>
                {
                    return Err(self.failure(&error));
                }
                Break::Link(_) => std::thread::sleep(RECONNECT_PAUSE),
            }
        }
        Ok(())
    }

    fn failure(&self, cause: &dyn std::fmt::Display) -> Error {
        Error::Failed(format!("cannot replicate {}: {cause}", self.server.address))
    }

    fn link(&mut self) -> Result<std::convert::Infallible, Break> {
        let Server { address, credentials, tls } = self.server;
        let peer = (&*address.host, address.port);
        let socket = Arc::new(Stream::connect_blocking(peer, tls.as_ref(), SOURCE_PATIENCE)?);
        let mut input = BufReader::with_capacity(READ_BYTES, socket.reader());
        self.identity.confirm(self.server, &read_info(self.server, &mut input, &*socket)?)?;
        let (credentials, position) = (credentials.clone(), self.position.clone());
        let introduction = Introduction { credentials, position, ..Introduction::default() };
        let next = psync::shake_hands(introduction, &mut input, &*socket)?;
        self.outlet.state.set_socket(Some(socket.clone()));
        match (next, &mut self.position) {
            (Answer::Snapshot(id, offset), None) => {
                self.identity.follow(&id);
                self.read_snapshot(&mut input)?;
                self.outlet.send(Vec::new(), Some(offset))?;
                self.position = Some((id, offset));
            }
            (Answer::Snapshot(..), Some(_)) => {
                let cause = "the link broke, and it no longer has the writes that were missed; \
                             raise its repl-backlog-size and client-output-buffer-limit for replicas";
                return Err(self.failure(&cause).into());
            }
            (Answer::Continue(Some(new_id)), Some((id, _))) => {
                self.identity.follow(&new_id);
                *id = new_id;
            }
            _ => {}
        }
        self.read_stream(&mut input)
    }

    fn read_snapshot(&mut self, input: &mut impl BufRead) -> Result<(), Break> {
        let (envelope, mut body) = Envelope::open(input)?;
        let mut reader = Reader::new(&mut body, &Packing::default()).map_err(psync::unusable)?;
        while let Some(item) = reader.next_item().map_err(psync::unusable)? {
            if let Item::Aux { name, value } = &item
                && name == b"repl-stream-db"
            {
                self.db = number(value).unwrap_or(0);
            }
            self.outlet.send_item(item)?;
        }
        Ok(envelope.close(body)?)
    }

    fn read_stream(&mut self, input: &mut impl Read) -> Result<std::convert::Infallible, Break> {
        let limits = RequestLimits { max_bulk_bytes: MAX_UNIT_BYTES, ..RequestLimits::default() };
        let (mut parser, mut buffer) = (RequestParser::default(), Vec::new());
        let mut chunk = vec![0; READ_BYTES];
        loop {
            self.last_heard = Instant::now();
            match input.read(&mut chunk)? {
                0 => return Err(io::Error::other("it closed the link").into()),
                len => buffer.extend_from_slice(&chunk[..len]),
            }
            let mut start = 0;
            while let Some(len) =
                parser.parse(&buffer[start..], &limits).map_err(|it| self.failure(&it))?
            {
                self.take(parser.argv(&buffer[start..]), len)?;
                start += len;
            }
            buffer.drain(..start);
            if buffer.len() + self.block.as_ref().map_or(0, |block| block.1) > MAX_UNIT_BYTES {
                return Err(self.failure(&"it sent a command or transaction of over 1 GiB").into());
            }
        }
    }

    /// Takes one command of the stream, which is `len` bytes long.
    fn take(&mut self, argv: Argv, len: usize) -> Result<(), Error> {
        let command = (!argv.is_empty()).then(|| Command::new(self.db, argv)).transpose()?;
        let (mut commands, mut bytes, mut is_open) = match self.block.take() {
            Some((commands, bytes)) => (commands, bytes, true),
            None => (Vec::new(), 0, false),
        };
        match command.as_ref().map(|it| it.spec.id) {
            Some(Cmd::Multi) => is_open = true,
            Some(Cmd::Exec) => is_open = false,
            Some(Cmd::Select) => {
                self.db = number(&argv[1]).ok_or_else(|| self.failure(&"it sent a bad SELECT"))?;
            }
            // A published message is meant for the source's subscribers, so it is not forwarded.
            Some(Cmd::Ping | Cmd::Replconf | Cmd::Publish | Cmd::Spublish) | None => {}
            Some(_) => {
                commands.extend(command);
                bytes += len;
            }
        }
        let offset = self.position.as_mut().map(|(_, offset)| {
            *offset += len as u64;
            *offset
        });
        if is_open {
            self.block = Some((commands, bytes));
            return Ok(());
        }
        self.outlet.send(commands, offset)
    }
}

pub(super) fn number(text: &[u8]) -> Option<u32> {
    str::from_utf8(text).ok()?.parse().ok()
}
