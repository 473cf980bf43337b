//! Listens for clients, and lets them in.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use slotmesh_config::NodeSettings;
use slotmesh_host::fs;
use slotmesh_net::socket::{self, Families, Socket};
use slotmesh_protocol::descriptors::Descriptors;
use slotmesh_protocol::listening;
use slotmesh_protocol::stream::Stream;
use socket2::TcpKeepalive;

use super::Source;
use crate::clients::{self, Client, Transport};
use crate::node::Node;
use crate::{Error, access, host};

/// So that a flood of connections cannot keep the loop from its clients.
const MAX_ACCEPTS_PER_TURN: usize = 1000;
/// How many TLS clients beyond `maxclients` may be shaking hands, only to be told of the limit.
const MAX_SURPLUS_CLIENTS: usize = 32;

const NOTHING_TO_LISTEN_ON: &str = "nothing to listen on: set port, tls-port or unixsocket";

pub(super) struct Listeners {
    sockets: Vec<Socket>,
    /// Which of them are on `tls-port`.
    tls: Range<usize>,
    unix_path: Option<PathBuf>,
    /// Connections may be waiting that no event will announce.
    has_backlog: bool,
    descriptors: Descriptors,
}

impl Listeners {
    pub(super) fn open(settings: &mut NodeSettings) -> Result<Self, Error> {
        let descriptors = Descriptors::raise_limit();
        settings.maxclients = descriptors.fit("maxclients", settings.maxclients);
        let mut sockets = Vec::new();
        if settings.port != 0 {
            sockets = listen_on_all(settings, settings.port, "port")?;
        }
        let plain = sockets.len();
        if settings.tls_port != 0 {
            sockets.extend(listen_on_all(settings, settings.tls_port, "tls-port")?);
        }
        let tls = plain..sockets.len();
        if let Some(path) = &settings.unixsocket {
            let socket = host::listen_unix(path, settings.unixsocketperm, settings.tcp_backlog);
            sockets.push(socket.map_err(|cause| Error::file(path, cause))?);
        }
        if sockets.is_empty() {
            return Err(Error::Settings(NOTHING_TO_LISTEN_ON.into()));
        }
        Ok(Listeners {
            sockets,
            tls,
            unix_path: settings.unixsocket.clone(),
            has_backlog: false,
            descriptors,
        })
    }

    pub(super) fn sockets(&self) -> impl Iterator<Item = &Socket> {
        self.sockets.iter()
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        if let Some(path) = &self.unix_path {
            let _ = fs::remove_file(path);
        }
    }
}

pub(crate) fn check_settings(settings: &NodeSettings) -> Result<(), Error> {
    let has_port = (settings.port != 0 || settings.tls_port != 0) && !settings.bind.is_empty();
    match &settings.unixsocket {
        Some(path) => listening::check_socket_path(path).map_err(|it| Error::file(path, it))?,
        None if !has_port => return Err(Error::Settings(NOTHING_TO_LISTEN_ON.into())),
        None => {}
    }
    let bus_port = if settings.cluster_enabled { settings.bus_port() } else { 0 };
    let ports =
        [("port", settings.port), ("tls-port", settings.tls_port), ("cluster-port", bus_port)];
    let places = ports.into_iter().flat_map(|(name, port)| {
        settings.bind.iter().map(move |bind| (name, SocketAddr::new(bind.ip, port)))
    });
    let metrics = settings.metrics_listen.map(|address| ("metrics-listen", address));
    listening::check_apart(places.chain(metrics)).map_err(|it| Error::Settings(it.to_string()))
}

/// Listens on `port` of every address in `bind`. An error names `setting` as the one to change.
pub(crate) fn listen_on_all(
    settings: &NodeSettings,
    port: u16,
    setting: &'static str,
) -> Result<Vec<Socket>, Error> {
    let mut sockets = Vec::new();
    for bind in &settings.bind {
        let address = SocketAddr::new(bind.ip, port);
        match socket::listen(address, Families::OwnOnly, settings.tcp_backlog) {
            Ok(socket) => sockets.push(socket),
            Err(cause) if bind.optional && cause.kind() != ErrorKind::AddrInUse => {
                tracing::debug!(%address, %cause, "Skipping an optional address");
            }
            Err(cause) => return Err(Error::Listen { address, setting, cause }),
        }
    }
    Ok(sockets)
}

/// The most clients that the limit on open files allows.
pub(crate) fn room_for_clients(node: &Node) -> usize {
    node.net.listeners.descriptors.room_for_clients()
}

pub(crate) fn accept(node: &mut Node, listener: usize) {
    for _ in 0..MAX_ACCEPTS_PER_TURN {
        match socket::accept(&node.net.listeners.sockets[listener]) {
            Ok((socket, peer)) => {
                if let Err(cause) = admit(node, listener, socket, peer) {
                    tracing::debug!(%cause, "Lost a new connection");
                }
            }
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => return,
            Err(cause) if cause.kind() == ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                tracing::warn!(%cause, "Cannot accept a connection");
                break;
            }
        }
    }
    node.net.listeners.has_backlog = true;
}

pub(crate) fn tick(node: &mut Node) {
    if std::mem::take(&mut node.net.listeners.has_backlog) {
        (0..node.net.listeners.sockets.len()).for_each(|listener| accept(node, listener));
    }
}

fn admit(
    node: &mut Node,
    listener: usize,
    socket: Socket,
    peer: Option<SocketAddr>,
) -> io::Result<()> {
    let tls = node.net.tls.as_ref().filter(|_| node.net.listeners.tls.contains(&listener));
    let stream = Stream::accepted(socket, tls)?;
    let has_room = node.net.listeners.descriptors.admits_client(&stream);
    let refusal = if node.clients.connected() >= node.settings.maxclients || !has_room {
        Some("ERR max number of clients reached")
    } else {
        access::refusal_of_connection(node, peer)
    };
    if let Some(refusal) = refusal {
        node.stats.rejected_connections += 1;
        if !stream.is_tls() {
            return stream.send(format!("-{refusal}\r\n").as_bytes()).map(drop);
        } else if node.clients.connected() >= node.settings.maxclients + MAX_SURPLUS_CLIENTS
            || !has_room
        {
            return Ok(());
        }
    }
    if peer.is_some() {
        stream.socket().set_tcp_nodelay(true)?;
        keep_alive(stream.socket(), node.settings.tcp_keepalive);
    }
    node.net.register(&stream, Source::Client(node.clients.next_index()))?;
    let local = stream.local_address();
    let mut client = Client::new(Transport::Socket(stream), node.clock.now());
    (client.peer, client.local) = (peer, local);
    client.login = access::first_login(node);
    let id = node.clients.add(client);
    if let Some(refusal) = refusal {
        // It goes once the handshake is done, and nothing that the client sends runs.
        clients::push(node, id, |reply| reply.error(refusal));
        clients::close_after_reply(node, id);
    } else {
        node.stats.connections += 1;
    }
    Ok(())
}

fn keep_alive(socket: &Socket, idle_seconds: u64) {
    if idle_seconds > 0 {
        let (idle, interval) = (idle_seconds, (idle_seconds / 3).max(1));
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(idle))
            .with_interval(Duration::from_secs(interval))
            .with_retries(3);
        if let Err(cause) = socket.set_tcp_keepalive(&probes) {
            tracing::debug!(%cause, "Cannot set tcp-keepalive");
        }
    }
}
