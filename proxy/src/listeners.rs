//! Opens the sockets that the proxy listens on, or takes them over from another process.

use std::io;
use std::net::{SocketAddr, TcpListener};

use socket2::{SockAddr, SockRef, Socket};

use crate::Error;

const LISTEN_BACKLOG: i32 = 4096;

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

    pub(crate) fn has_inherited(&self, address: &SockAddr) -> bool {
        self.position_of(address).is_some()
    }

    fn position_of(&self, address: &SockAddr) -> Option<usize> {
        let is_same = |own: SockAddr| match address.as_pathname() {
            Some(path) => own.as_pathname() == Some(path),
            None => own.as_socket() == address.as_socket(),
        };
        self.inherited.iter().position(|socket| socket.local_addr().is_ok_and(is_same))
    }

    /// A non-blocking listener: the inherited one for `address`, or else the one that `bind` makes.
    pub(crate) fn open(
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

    /// An error names `setting` as the one to change.
    pub(crate) fn tcp(
        &mut self,
        setting: &'static str,
        address: SocketAddr,
    ) -> Result<TcpListener, Error> {
        let bind = || {
            let listener = TcpListener::bind(address)?;
            SockRef::from(&listener).listen(LISTEN_BACKLOG)?;
            Ok(listener.into())
        };
        let socket = self.open(&address.into(), bind);
        socket.map(Into::into).map_err(|cause| Error::Listen { setting, address, cause })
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
