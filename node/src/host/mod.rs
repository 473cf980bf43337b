//! What the node asks of the operating system besides what `slotmesh-host` and `slotmesh-net` offer.
//!
//! None of it bears on the data, so a simulation does without it. No other module of the node may
//! call the operating system; `clippy.toml` sees to that.
#![allow(clippy::disallowed_methods)]

mod signals;

use std::fs::{self, Permissions};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

pub(crate) use signals::{Signal, Signals, survive_file_size_limit};
use socket2::{Domain, SockAddr, Socket, Type};

/// A listener that does not block. A `mode` of 0 leaves the permissions to the umask.
pub(crate) fn listen_unix(path: &Path, mode: u32, backlog: i32) -> io::Result<Socket> {
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if mode != 0 {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    socket.listen(backlog)?;
    Ok(socket)
}

/// A listener for the HTTP threads, and the address that it got.
pub(crate) fn listen_http(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind(address)?;
    listener.local_addr().map(|address| (listener, address))
}

/// The kernel's name and release, and the kind of machine.
pub(crate) fn system_name() -> String {
    let system = rustix::system::uname();
    [system.sysname(), system.release(), system.machine()].map(|it| it.to_string_lossy()).join(" ")
}

pub(crate) fn total_memory_bytes() -> u64 {
    let system = rustix::system::sysinfo();
    system.totalram * u64::from(system.mem_unit)
}
