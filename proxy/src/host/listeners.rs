//! Opens the sockets that the proxy listens on, or takes them over from another process.

use std::fs::{self, Permissions};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;

use slotmesh_config::ProxySettings;
use slotmesh_net::socket::{self, Families};
use slotmesh_protocol::tls::Tls;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::Error;

pub(crate) const LISTEN_BACKLOG: i32 = 4096;

pub(crate) struct Listeners {
    /// From a predecessor or from systemd, and not yet asked for.
    inherited: Vec<Socket>,
    /// A second descriptor of each that is in use, for a successor.
    opened: Vec<Socket>,
}

impl Listeners {
    pub(crate) fn new(inherited: Vec<Socket>) -> Listeners {
        Listeners { inherited, opened: Vec::new() }
    }

    /// Whether these settings go on with the service of the inherited sockets: they keep a place
    /// for clients, and move none to another address.
    pub(crate) fn are_continued_by(&self, settings: &ProxySettings) -> bool {
        let tcp = [settings.listen, settings.tls_listen].into_iter().flatten().map(SockAddr::from);
        let unix = settings.unixsocket.iter().filter_map(|path| SockAddr::unix(path).ok());
        let is_inherited = |address: &SockAddr| self.position_of(address).is_some();
        let (kept, new): (Vec<_>, Vec<_>) = tcp.partition(is_inherited);
        let keeps_metrics = settings.metrics_listen.is_some_and(|at| is_inherited(&at.into()));
        let is_tcp = |socket: &&Socket| socket.local_addr().is_ok_and(|at| !at.is_unix());
        let drops_a_port =
            self.inherited.iter().filter(is_tcp).count() > kept.len() + usize::from(keeps_metrics);
        (new.is_empty() || !drops_a_port)
            && kept.into_iter().chain(unix).any(|at| is_inherited(&at))
    }

    fn position_of(&self, address: &SockAddr) -> Option<usize> {
        let is_same = |own: SockAddr| match address.as_pathname() {
            Some(path) => own.as_pathname() == Some(path),
            None => own.as_socket().zip(address.as_socket()).is_some_and(|(own, wanted)| {
                // Given a bare port, systemd binds the wildcard of IPv6, which takes both families.
                let are_wild = own.ip().is_unspecified() && wanted.ip().is_unspecified();
                own == wanted || (are_wild && own.is_ipv6() && own.port() == wanted.port())
            }),
        };
        self.inherited.iter().position(|socket| socket.local_addr().is_ok_and(is_same))
    }

    /// A non-blocking listener: the inherited one for `address`, or else the one that `bind` makes.
    fn open(
        &mut self,
        address: &SockAddr,
        bind: impl FnOnce() -> io::Result<Socket>,
    ) -> io::Result<Socket> {
        let inherited = self.position_of(address).map(|at| self.inherited.swap_remove(at));
        let socket = inherited.map_or_else(bind, Ok)?;
        socket.set_nonblocking(true)?;
        self.opened.push(socket.try_clone()?);
        Ok(socket)
    }

    /// Each with its TLS, if any. A port of 0 in `settings` is replaced by the one that was chosen.
    pub(crate) fn for_clients(
        &mut self,
        settings: &mut ProxySettings,
        tls: &Option<Tls>,
    ) -> Result<Vec<(Socket, Option<Tls>)>, Error> {
        let mut all = Vec::new();
        let plain = ("listen", &mut settings.listen, None);
        for (setting, address, tls) in
            [plain, ("tls-listen", &mut settings.tls_listen, tls.clone())]
        {
            if let Some(address) = address {
                let listener = self.tcp(setting, *address)?;
                *address = socket::local_address(&listener).unwrap_or(*address);
                all.push((listener, tls));
            }
        }
        if let Some(path) = &settings.unixsocket {
            let listener = self.unix(path, settings.unixsocketperm);
            all.push((listener.map_err(|cause| Error::Unix { path: path.clone(), cause })?, None));
        }
        Ok(all)
    }

    /// An error names `setting` as the one to change.
    pub(crate) fn tcp(
        &mut self,
        setting: &'static str,
        address: SocketAddr,
    ) -> Result<Socket, Error> {
        let bind = || socket::listen(address, Families::AsTheSystemSays, LISTEN_BACKLOG);
        let socket = self.open(&address.into(), bind);
        socket.map_err(|cause| Error::Listen { setting, address, cause })
    }

    /// A `mode` of 0 leaves it to the umask. The file stays when the proxy ends, since a successor
    /// may be using it, and is replaced once nothing listens there.
    pub(crate) fn unix(&mut self, path: &Path, mode: u32) -> io::Result<Socket> {
        let address = SockAddr::unix(path)?;
        self.open(&address, || {
            let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
            if is_socket && UnixStream::connect(path).is_err() {
                fs::remove_file(path)?;
            }
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.bind(&address)?;
            if mode != 0 {
                fs::set_permissions(path, Permissions::from_mode(mode))?;
            }
            socket.listen(LISTEN_BACKLOG).map(|()| socket)
        })
    }

    /// Closes the inherited sockets that no setting names, and gives all that are in use.
    pub(crate) fn finish(self) -> Vec<Socket> {
        for address in self.inherited.iter().filter_map(|socket| socket.local_addr().ok()) {
            let path = address.as_pathname().map(|path| path.display().to_string());
            let name = address.as_socket().map(|address| address.to_string()).or(path);
            tracing::warn!("no setting names the inherited socket {}", name.unwrap_or_default());
        }
        self.opened
    }
}

/// Where clients can connect.
pub(crate) fn describe(settings: &ProxySettings) -> String {
    let places = [
        settings.listen.map(|address| address.to_string()),
        settings.tls_listen.map(|address| format!("{address} with TLS")),
        settings.unixsocket.as_ref().map(|path| path.display().to_string()),
    ];
    Vec::from_iter(places.into_iter().flatten()).join(" and ")
}
