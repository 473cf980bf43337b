//! A small client for control work: one connection, and a time limit on every step.
//!
//! An error reply is a [`Value::Error`], not an `Err`, except from `query`. After a `call` that
//! failed or was cancelled its reply may still arrive, so the connection refuses further calls.

mod asynchronous;
mod blocking;

use std::io;

pub use asynchronous::Connection;
pub use blocking::BlockingConnection;

use crate::resp::{ReplyScanner, Value, encode_command};

/// The largest reply that is read: Redis's largest string, with room for its framing.
const MAX_REPLY_BYTES: usize = 513 << 20;
const READ_BYTES: usize = 16 << 10;
/// The first byte of what a TLS port says to a plain client.
const TLS_ALERT: u8 = 0x15;

/// What both clients know about the replies that they are owed.
#[derive(Default)]
struct Inbox {
    buffer: Vec<u8>,
    /// Where the next reply starts in `buffer`.
    start: usize,
    scanner: ReplyScanner,
    call_unanswered: bool,
}

impl Inbox {
    fn begin_call(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.call_unanswered, true) {
            return Err(io::Error::new(
                io::ErrorKind::BrokenPipe,
                "an earlier request was not answered",
            ));
        }
        Ok(())
    }

    /// Takes in the result of one read.
    fn fill(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the server closed the connection",
            ));
        }
        self.buffer.drain(..std::mem::take(&mut self.start));
        if self.buffer.len() > MAX_REPLY_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the reply is too large"));
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    fn next_reply(&mut self) -> io::Result<Option<Value>> {
        let unread = &self.buffer[self.start..];
        if unread.first() == Some(&TLS_ALERT) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "this port takes only TLS"));
        }
        let Some(len) = self.scanner.scan(unread)? else { return Ok(None) };
        self.start += len;
        self.call_unanswered = false;
        Ok(Value::parse(&unread[..len])?.map(|(value, _)| value))
    }
}

fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = Vec::new();
    encode_command(&mut request, &args.iter().map(AsRef::as_ref).collect::<Vec<_>>());
    request
}

fn reject_error(reply: Value) -> io::Result<Value> {
    match reply {
        Value::Error(message) => Err(io::Error::other(message)),
        reply => Ok(reply),
    }
}

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "no answer in time")
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::TcpListener;
    use std::time::Duration;

    use super::*;

    const PATIENT: Duration = Duration::from_secs(30);

    #[test]
    fn replies_are_the_same_however_they_are_split() {
        let mut inbox = Inbox::default();
        let mut replies = Vec::new();
        for byte in b"+OK\r\n*2\r\n$1\r\na\r\n:2\r\n" {
            inbox.fill(&[*byte]).unwrap();
            replies.extend(inbox.next_reply().unwrap());
        }
        let array = Value::Array(vec![Value::Bulk(b"a".into()), Value::Integer(2)]);
        assert_eq!(replies, [Value::Status("OK".into()), array]);
    }

    #[test]
    fn a_late_reply_is_never_taken_for_the_next_call() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client =
            BlockingConnection::connect(listener.local_addr().unwrap(), PATIENT).unwrap();
        client.set_timeout(Duration::from_millis(10));
        assert_eq!(client.call(&["GET", "a"]).unwrap_err().kind(), io::ErrorKind::TimedOut);
        listener.accept().unwrap().0.write_all(b"+late\r\n").unwrap();
        assert_eq!(client.call(&["GET", "b"]).unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    }

    #[tokio::test]
    async fn query_turns_an_error_reply_into_an_error() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client =
            Connection::connect(listener.local_addr().unwrap(), PATIENT).await.unwrap();
        let (mut server, _) = listener.accept().unwrap();
        server.write_all(b"-ERR one\r\n-ERR two\r\n").unwrap();
        assert_eq!(client.call(&["X"]).await.unwrap(), Value::Error("ERR one".into()));
        assert_eq!(client.query(&["X"]).await.unwrap_err().to_string(), "ERR two");
    }
}
