//! A client for terse tests. Commands are written as in redis-cli, with its quoting.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use slotmesh_protocol::client::BlockingConnection;
use slotmesh_protocol::resp::{Value, split_words};

use crate::wait::{PATIENCE, wait_until};

/// A reply on one line: `OK`, `12`, `text`, `(nil)`, `-ERR why`, `[a, b]`, `{key: value}`, `true`.
pub fn show(value: &Value) -> String {
    let list = |items: Vec<String>| items.join(", ");
    match value {
        Value::Status(text) => text.clone(),
        Value::Error(message) => format!("-{message}"),
        Value::Integer(number) => number.to_string(),
        Value::Double(number) => number.to_string(),
        Value::Boolean(truth) => truth.to_string(),
        Value::Null | Value::NullArray => "(nil)".into(),
        Value::Bulk(bytes) | Value::Verbatim(bytes) | Value::BigNumber(bytes) => {
            String::from_utf8_lossy(bytes).into()
        }
        Value::Array(items) | Value::Set(items) | Value::Push(items) => {
            format!("[{}]", list(items.iter().map(show).collect()))
        }
        Value::Map(pairs) => {
            format!(
                "{{{}}}",
                list(
                    pairs
                        .iter()
                        .map(|(key, value)| format!("{}: {}", show(key), show(value)))
                        .collect()
                )
            )
        }
    }
}

/// One connection.
pub struct Client {
    /// For what the methods here do not cover, such as a call that may fail.
    pub connection: BlockingConnection,
}

impl Client {
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        Self::try_connect(address).expect("cannot connect")
    }

    pub fn try_connect(address: SocketAddr) -> io::Result<Self> {
        BlockingConnection::connect(address, PATIENCE).map(|connection| Self { connection })
    }

    /// Sends a command without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, command: &str) {
        let mut request = Vec::new();
        split_words(command.as_bytes()).expect("unbalanced quotes").argv().encode(&mut request);
        self.send_bytes(&request);
    }

    #[track_caller]
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.connection.send_bytes(bytes).expect("cannot send");
    }

    #[track_caller]
    pub fn receive(&mut self) -> Value {
        self.connection.receive().expect("no reply")
    }

    #[track_caller]
    pub fn call(&mut self, command: &str) -> Value {
        self.send(command);
        self.connection.receive().unwrap_or_else(|error| panic!("no reply to {command}: {error}"))
    }

    /// For arguments that are long, binary or awkward to quote.
    #[track_caller]
    pub fn call_args(&mut self, args: &[impl AsRef<[u8]>]) -> Value {
        self.connection.call(args).expect("no reply")
    }

    /// Sends all the commands, then reads all the replies.
    #[track_caller]
    pub fn pipeline(&mut self, commands: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Value> {
        let count = commands.into_iter().map(|command| self.send(command.as_ref())).count();
        (0..count).map(|_| self.receive()).collect()
    }

    /// The reply, as [`show`] writes it.
    #[track_caller]
    pub fn text(&mut self, command: &str) -> String {
        show(&self.call(command))
    }

    #[track_caller]
    pub fn integer(&mut self, command: &str) -> i64 {
        let reply = self.call(command);
        reply.as_integer().unwrap_or_else(|| panic!("{command} gave {reply:?}, not an integer"))
    }

    /// A field of `INFO everything`, or of `CLUSTER INFO`; empty if there is none.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let mut find = |command| {
            self.text(command)
                .lines()
                .find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned()))
        };
        find("INFO everything").or_else(|| find("CLUSTER INFO")).unwrap_or_default()
    }

    /// Waits until a field of `INFO` has this value.
    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, value: &str) {
        crate::wait_until(&format!("{field} to be {value}"), || self.info(field) == value);
    }

    /// Asserts that the reply is `OK`.
    #[track_caller]
    pub fn ok(&mut self, command: &str) {
        self.check(command, "OK");
    }

    /// Asserts the reply, as [`show`] writes it.
    #[track_caller]
    pub fn check(&mut self, command: &str, expected: &str) {
        assert_eq!(self.text(command), expected, "the reply to {command}");
    }

    /// Asserts an error reply that begins with `prefix`.
    #[track_caller]
    pub fn check_error(&mut self, command: &str, prefix: &str) {
        let reply = self.call(command);
        assert!(
            matches!(&reply, Value::Error(error) if error.starts_with(prefix)),
            "{command} gave {reply:?}, not {prefix}"
        );
    }

    /// Asserts the next reply or pushed message.
    #[track_caller]
    pub fn check_next(&mut self, expected: &str) {
        assert_eq!(show(&self.receive()), expected);
    }

    /// Repeats a command until this is its reply.
    #[track_caller]
    pub fn check_eventually(&mut self, command: &str, expected: &str) {
        wait_until(&format!("{command} to give {expected}"), || self.text(command) == expected);
    }

    /// Asserts that no reply has come yet.
    #[track_caller]
    pub fn check_silent(&mut self) {
        self.connection.set_timeout(Duration::from_millis(30));
        let reply = self.connection.receive();
        self.connection.set_timeout(PATIENCE);
        assert!(
            reply.as_ref().is_err_and(|error| error.kind() == ErrorKind::TimedOut),
            "expected silence, got {reply:?}"
        );
    }

    /// Asserts that the server closes the connection with no further reply.
    #[track_caller]
    pub fn check_closed(&mut self) {
        let reply = self.connection.receive();
        let is_closed = |error: &io::Error| {
            matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset)
        };
        assert!(
            reply.as_ref().is_err_and(is_closed),
            "expected the connection to close, got {reply:?}"
        );
    }
}
