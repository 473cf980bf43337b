//! The ends of a client's connection, as Redis writes them.

use std::net::SocketAddr;
use std::path::Path;
use std::{fmt, io};

use slotmesh_protocol::stream::Stream;

#[derive(Clone)]
pub(crate) enum Endpoint {
    Tcp(SocketAddr),
    /// Both ends go by the path of the proxy's socket.
    Unix(Box<Path>),
}

impl Endpoint {
    /// The client's end, and the proxy's.
    pub(super) fn of(stream: &Stream) -> io::Result<(Endpoint, Endpoint)> {
        if let Some((peer, local)) = stream.peer_address().zip(stream.local_address()) {
            return Ok((Endpoint::Tcp(peer), Endpoint::Tcp(local)));
        }
        let local = stream.socket().local_addr()?;
        let path = local.as_pathname().ok_or(io::ErrorKind::NotConnected)?;
        Ok((Endpoint::Unix(path.into()), Endpoint::Unix(path.into())))
    }

    /// As in a line of `MONITOR`.
    pub(crate) fn as_source(&self) -> String {
        match self {
            Endpoint::Tcp(address) => address.to_string(),
            Endpoint::Unix(path) => format!("unix:{}", path.display()),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Endpoint::Tcp(address) => address.fmt(f),
            Endpoint::Unix(path) => write!(f, "{}:0", path.display()),
        }
    }
}
