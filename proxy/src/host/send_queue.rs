//! Asks the kernel whether a peer has received all that was written to it.
//!
//! Invariant: the `ioctl` is given an open descriptor, and room for the one `int` that it writes.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;

use slotmesh_protocol::stream::Stream;

/// False for a connection that has been reset, and for a Unix socket, which loses nothing by closing.
pub(crate) fn is_delivering(socket: &Stream) -> bool {
    let mut bytes: libc::c_int = 0;
    // SAFETY: see the invariant.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    status == 0 && bytes > 0 && socket.peer_address().is_some()
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn bytes_are_under_way_until_the_peer_has_room_for_them() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        socket.set_nonblocking(true).unwrap();
        let stream = Stream::plain(socket.into());
        assert!(!is_delivering(&stream));
        while stream.send(&[0; 1 << 16]).is_ok() {}
        assert!(is_delivering(&stream));
    }
}
