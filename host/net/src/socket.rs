//! TCP sockets. Their options are set on the socket itself; all else goes through these functions.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{RecvFlags, SendFlags};
use slotmesh_host::simulation::{Machine, machine, wait_for};
pub use socket2::Socket;
use socket2::{Domain, SockRef, Type};

fn non_blocking(address: SocketAddr) -> io::Result<Socket> {
    Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)
}

/// Whether a listener on an IPv6 address takes IPv4 connections too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Families {
    OwnOnly,
    AsTheSystemSays,
}

/// A listener that does not block.
pub fn listen(address: SocketAddr, families: Families, backlog: i32) -> io::Result<Socket> {
    let socket = non_blocking(address)?;
    if let Some(machine) = machine() {
        return machine.listen(socket.as_raw_fd(), address).map(|()| socket);
    }
    if address.is_ipv6() && families == Families::OwnOnly {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket)
}

/// The next waiting connection, which does not block, and its peer unless it is a Unix socket.
pub fn accept(listener: &impl AsFd) -> io::Result<(Socket, Option<SocketAddr>)> {
    if let Some(machine) = machine() {
        let listener = listener.as_fd().as_raw_fd();
        machine.check_connected(listener)?;
        let socket = non_blocking(machine.local_address(listener).ok_or(ErrorKind::InvalidInput)?)?;
        let peer = machine.accept(listener, socket.as_raw_fd())?;
        return Ok((socket, Some(peer)));
    }
    let (socket, peer) = SockRef::from(listener).accept()?;
    socket.set_nonblocking(true)?;
    Ok((socket, peer.as_socket()))
}

/// Starts to connect, from the address `from` if one is given. [`check_connected`] has the outcome.
pub fn connect(to: SocketAddr, from: Option<IpAddr>) -> io::Result<Socket> {
    let socket = non_blocking(to)?;
    socket.set_tcp_nodelay(true)?;
    if let Some(machine) = machine() {
        machine.connect(socket.as_raw_fd(), to);
        return Ok(socket);
    }
    if let Some(ip) = from {
        socket.bind(&SocketAddr::new(ip, 0).into())?;
    }
    match socket.connect(&to.into()) {
        Err(cause) if Errno::from_io_error(&cause) != Some(Errno::INPROGRESS) => Err(cause),
        _ => Ok(socket),
    }
}

/// Fails with `WouldBlock` while the connection is being made, and with the cause if it cannot be.
pub fn check_connected(socket: &impl AsFd) -> io::Result<()> {
    if let Some(machine) = machine() {
        return machine.check_connected(socket.as_fd().as_raw_fd());
    }
    SockRef::from(socket).take_error()?.map_or(Ok(()), Err)?;
    peer_address(socket).map(drop).ok_or_else(|| ErrorKind::WouldBlock.into())
}

/// Connects a socket that blocks.
pub fn connect_blocking(to: SocketAddr, timeout: Duration) -> io::Result<TcpStream> {
    let Some(machine) = machine() else { return TcpStream::connect_timeout(&to, timeout) };
    let socket = connect(to, None)?;
    let outcome = wait_for(machine, Some(timeout), || unless_blocked(check_connected(&socket)));
    let outcome = outcome.unwrap_or_else(|| Err(ErrorKind::TimedOut.into()));
    outcome.inspect_err(|_| closing(&socket))?;
    socket.set_nonblocking(false)?;
    Ok(socket.into())
}

/// The addresses of a host. It may block. A simulation has no names, only IP addresses.
pub fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    match machine() {
        Some(_) => Ok(vec![SocketAddr::new(host.parse().or(Err(ErrorKind::NotFound))?, port)]),
        None => Ok((host, port).to_socket_addrs()?.collect()),
    }
}

/// A second descriptor of the same socket.
pub fn duplicate<S: AsFd + From<OwnedFd>>(socket: &S) -> io::Result<S> {
    let copy = socket.as_fd().try_clone_to_owned()?;
    if let Some(machine) = machine() {
        machine.duplicate(socket.as_fd().as_raw_fd(), copy.as_raw_fd());
    }
    Ok(copy.into())
}

/// Call it before dropping a connection, because a simulation cannot see a descriptor close.
#[inline]
pub fn closing(socket: &impl AsFd) {
    if let Some(machine) = machine() {
        machine.close(socket.as_fd().as_raw_fd());
    }
}

pub fn shutdown(socket: &impl AsFd, how: Shutdown) -> io::Result<()> {
    match machine() {
        Some(machine) => machine.shutdown(socket.as_fd().as_raw_fd(), how),
        None => SockRef::from(socket).shutdown(how)?,
    }
    Ok(())
}

/// `None` for a Unix socket.
pub fn local_address(socket: &impl AsFd) -> Option<SocketAddr> {
    match machine() {
        Some(machine) => machine.local_address(socket.as_fd().as_raw_fd()),
        None => SockRef::from(socket).local_addr().ok()?.as_socket(),
    }
}

/// `None` for a Unix socket, or one that is not connected.
pub fn peer_address(socket: &impl AsFd) -> Option<SocketAddr> {
    match machine() {
        Some(machine) => machine.peer_address(socket.as_fd().as_raw_fd()),
        None => SockRef::from(socket).peer_addr().ok()?.as_socket(),
    }
}

/// Reads once into `buffer`. A socket that blocks fails with `WouldBlock` at its timeout.
#[inline]
pub fn read(socket: BorrowedFd, buffer: &mut [u8]) -> io::Result<usize> {
    match machine() {
        Some(machine) => block_if_asked(machine, socket, Socket::read_timeout, || {
            machine.receive(socket.as_raw_fd(), buffer)
        }),
        None => Ok(rustix::io::read(socket, buffer)?),
    }
}

/// Reads once into the spare capacity of `bytes`.
#[inline]
pub fn read_appending(socket: BorrowedFd, bytes: &mut Vec<u8>) -> io::Result<usize> {
    if machine().is_none() {
        return Ok(rustix::net::recv(socket, spare_capacity(bytes), RecvFlags::empty())?.0);
    }
    let (start, room) = (bytes.len(), bytes.capacity() - bytes.len());
    let mut chunk = [0; 1024];
    // In small steps, because clearing all the room first would cost more than the read.
    while let wanted @ 1.. = chunk.len().min(start + room - bytes.len()) {
        match read(socket, &mut chunk[..wanted]) {
            Ok(count) => {
                bytes.extend_from_slice(&chunk[..count]);
                if count < wanted {
                    break;
                }
            }
            Err(cause) if bytes.len() == start => return Err(cause),
            Err(_) => break,
        }
    }
    Ok(bytes.len() - start)
}

/// Writes once. A socket that blocks fails with `WouldBlock` at its timeout.
#[inline]
pub fn write(socket: BorrowedFd, bytes: &[u8]) -> io::Result<usize> {
    match machine() {
        Some(machine) => block_if_asked(machine, socket, Socket::write_timeout, || {
            machine.send(socket.as_raw_fd(), bytes)
        }),
        None => Ok(retry_on_intr(|| rustix::net::send(socket, bytes, SendFlags::NOSIGNAL))?),
    }
}

pub(crate) fn unless_blocked<T>(outcome: io::Result<T>) -> Option<io::Result<T>> {
    Some(outcome).filter(|it| !it.as_ref().is_err_and(|it| it.kind() == ErrorKind::WouldBlock))
}

/// Repeats a simulated call for as long as the socket's options say that it would have waited.
fn block_if_asked<T>(
    machine: &dyn Machine,
    socket: BorrowedFd,
    timeout: fn(&Socket) -> io::Result<Option<Duration>>,
    mut call: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    let (mut outcome, options) = (unless_blocked(call()), SockRef::from(&socket));
    if outcome.is_none() && !options.nonblocking()? {
        outcome = wait_for(machine, timeout(&options)?, || unless_blocked(call()));
    }
    outcome.unwrap_or_else(|| Err(ErrorKind::WouldBlock.into()))
}
