//! Ports that stay a test's own, even while its server is down.
//!
//! They lie below the range that the kernel hands out, and each is reserved by binding an abstract
//! Unix socket named after it, which ends with the process. tests/interop/servers.py does the same.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};

use socket2::{Domain, Socket, Type};

const CLIENT_PORTS: Range<u16> = 12_000..22_000;
const BUS_OFFSET: u16 = 10_000;

/// A free port on loopback, together with its bus port, until dropped.
pub struct Port {
    number: u16,
    _reservation: UnixDatagram,
}

impl Port {
    pub fn reserve() -> Self {
        Self::reserve_run(1).remove(0)
    }

    /// Consecutive ports.
    pub fn reserve_run(count: u16) -> Vec<Self> {
        let mut random = fastrand::Rng::new();
        let attempt = |_| {
            let first = random.u16(CLIENT_PORTS.start..CLIENT_PORTS.end - count);
            (first..first + count).map(Self::try_reserve).collect()
        };
        (0..1000).find_map(attempt).expect("no free ports")
    }

    fn try_reserve(number: u16) -> Option<Self> {
        let name =
            net::SocketAddr::from_abstract_name(format!("slotmesh-test-port-{number}")).ok()?;
        let reservation = UnixDatagram::bind_addr(&name).ok()?;
        (is_free(number) && is_free(number + BUS_OFFSET))
            .then_some(Self { number, _reservation: reservation })
    }

    pub fn get(&self) -> u16 {
        self.number
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.number).into()
    }
}

/// Binds without listening. A listener could live on for a moment in a child that another thread
/// is forking, and keep the server from the port.
fn is_free(port: u16) -> bool {
    let bind = || {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into())
    };
    bind().is_ok()
}

impl std::fmt::Display for Port {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.number.fmt(f)
    }
}
