//! The TLS of one connection.
//!
//! Plaintext is encrypted one record at a time, and counts as written only once the socket has
//! taken that whole record. A peer cannot decrypt part of a record, so the count is exactly what it
//! may act on: the proxy decides by it whether a lost write can safely be sent again.

use std::cell::RefCell;
use std::io::{self, BufRead, ErrorKind, Write};
use std::os::fd::BorrowedFd;

use rustix::net::SendFlags;
use rustls::Connection;
use socket2::SockRef;

use super::Received;
use crate::tls::{self, Tls};

/// The most plaintext that a record holds.
const RECORD_BYTES: usize = 16 << 10;
/// The most ciphertext that is read at once.
const READ_BYTES: usize = 64 << 10;

thread_local! {
    /// Left to itself, rustls would ask the kernel for 4 KiB at a time.
    static CIPHERTEXT: RefCell<Vec<u8>> = RefCell::new(Vec::with_capacity(READ_BYTES));
}

enum State {
    /// The peer has sent nothing, like a load balancer that only checks the port.
    Silent,
    Open,
    /// The peer has sent `close_notify`.
    Closed,
    Failed(String),
}

pub(super) struct Session {
    connection: Connection,
    tls: Tls,
    state: State,
    /// Ciphertext that the socket has yet to take: one record, or one flight of the handshake.
    unsent: Vec<u8>,
    /// How many of the caller's next bytes are encrypted already.
    sealed: usize,
    /// Plaintext that was decrypted before anyone asked for it, of which `taken` bytes are gone.
    unread: Vec<u8>,
    taken: usize,
}

impl Session {
    pub(super) fn server(tls: &Tls) -> io::Result<Session> {
        Ok(Session::new(tls.accept()?.into(), tls))
    }

    pub(super) fn client(tls: &Tls, host: &str) -> io::Result<Session> {
        Ok(Session::new(tls.connect(host)?.into(), tls))
    }

    fn new(connection: Connection, tls: &Tls) -> Session {
        Session {
            connection,
            tls: tls.clone(),
            state: State::Silent,
            unsent: Vec::new(),
            sealed: 0,
            unread: Vec::new(),
            taken: 0,
        }
    }

    pub(super) fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    #[inline(never)]
    pub(super) fn receive(
        &mut self,
        socket: BorrowedFd,
        bytes: &mut Vec<u8>,
    ) -> io::Result<Received> {
        if !self.unread.is_empty() {
            let (unread, taken) = (std::mem::take(&mut self.unread), self.taken);
            bytes.extend_from_slice(&unread[taken..]);
            self.taken = 0;
            return Ok(Received::Some);
        }
        self.check()?;
        if matches!(self.state, State::Closed) {
            return Ok(Received::End);
        }
        CIPHERTEXT.with_borrow_mut(|ciphertext| {
            ciphertext.clear();
            // An end without `close_notify` is an end like any other. Most Redis clients send
            // none, and every protocol here marks where its own messages stop.
            let received = super::receive(socket, ciphertext)?;
            if ciphertext.is_empty() {
                return Ok(received);
            }
            self.state = self.decrypt(ciphertext, bytes).unwrap_or_else(|cause| {
                self.tls.note_failure(SockRef::from(&socket).peer_addr().ok(), &cause);
                State::Failed(cause.to_string())
            });
            // A record that waits is the writer's to finish, since it must learn that it went.
            if self.sealed == 0 {
                // A socket that has failed fails again at the next read or write.
                let _ = self.flush(socket);
            }
            Ok(if matches!(self.state, State::Open) { received } else { Received::Some })
        })
    }

    fn decrypt(&mut self, mut ciphertext: &[u8], bytes: &mut Vec<u8>) -> io::Result<State> {
        while !ciphertext.is_empty() {
            self.connection.read_tls(&mut ciphertext)?;
            let outcome = self.connection.process_new_packets();
            let mut reader = self.connection.reader();
            while let Ok(chunk @ [_, ..]) = reader.fill_buf() {
                let len = chunk.len();
                bytes.extend_from_slice(chunk);
                reader.consume(len);
            }
            if outcome.map_err(|error| io::Error::other(tls::explain(&error)))?.peer_has_closed() {
                return Ok(State::Closed);
            }
        }
        Ok(State::Open)
    }

    /// Reads the socket once, keeping the plaintext. Returns false at the end of the stream.
    pub(super) fn read_ahead(&mut self, socket: BorrowedFd) -> io::Result<bool> {
        let mut bytes = Vec::new();
        let received = self.receive(socket, &mut bytes)?;
        self.unread = bytes;
        match received {
            Received::Nothing => Err(ErrorKind::WouldBlock.into()),
            _ => Ok(received != Received::End),
        }
    }

    pub(super) fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    pub(super) fn read(&mut self, socket: BorrowedFd, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && self.read_ahead(socket)? {}
        let count = io::Read::read(&mut &self.unread[self.taken..], buffer)?;
        self.taken += count;
        if self.taken == self.unread.len() {
            (self.unread, self.taken) = (Vec::new(), 0);
        }
        Ok(count)
    }

    #[inline(never)]
    pub(super) fn send(&mut self, socket: BorrowedFd, bytes: &[u8]) -> io::Result<usize> {
        self.check()?;
        let mut count = 0;
        loop {
            if let Err(cause) = self.flush(socket) {
                return if count > 0 { Ok(count) } else { Err(cause) };
            }
            let gone = self.sealed.min(bytes.len() - count);
            (count, self.sealed) = (count + gone, self.sealed - gone);
            if count == bytes.len() {
                return Ok(count);
            } else if self.is_handshaking() {
                return Err(ErrorKind::WouldBlock.into());
            }
            let record = &bytes[count..bytes.len().min(count + RECORD_BYTES)];
            match self.connection.writer().write(record) {
                Ok(len @ 1..) => self.sealed = len,
                _ if count > 0 => return Ok(count),
                _ => return Err(ErrorKind::WriteZero.into()),
            }
        }
    }

    pub(super) fn flush(&mut self, socket: BorrowedFd) -> io::Result<()> {
        // Nothing is put behind a record that waits, or it could arrive and still count as unsent.
        if self.unsent.is_empty() {
            self.collect()?;
        }
        while !self.unsent.is_empty() {
            let count = super::send(socket, &self.unsent)?;
            self.unsent.drain(..count);
        }
        self.unsent = Vec::new();
        Ok(())
    }

    fn collect(&mut self) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(&mut self.unsent)?;
        }
        Ok(())
    }

    /// Sends `close_notify` if that needs no waiting, and completes no record that counts as unsent.
    pub(super) fn close(&mut self, socket: BorrowedFd) {
        if self.is_handshaking() {
            if matches!(self.state, State::Open | State::Closed) {
                self.tls.count_failure();
            }
        } else if self.unsent.is_empty() && self.check().is_ok() {
            self.connection.send_close_notify();
            if self.collect().is_ok() {
                let flags = SendFlags::NOSIGNAL | SendFlags::DONTWAIT;
                let _ = rustix::net::send(socket, &self.unsent, flags);
            }
        }
    }

    fn check(&self) -> io::Result<()> {
        match &self.state {
            State::Failed(cause) => {
                Err(io::Error::new(ErrorKind::InvalidData, format!("TLS: {cause}")))
            }
            _ => Ok(()),
        }
    }
}
