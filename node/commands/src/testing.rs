//! Runs commands in unit tests, and shows their replies and effects as short text.

use slotmesh_core::command::lookup;
use slotmesh_core::resp::{OwnedArgv, Protocol, Reply, Value};

use crate::{Args, Change, Dataset, Scope, Wait, handler};

pub(crate) struct Fixture {
    pub(crate) data: Dataset,
    pub(crate) db: usize,
    pub(crate) now_ms: u64,
    pub(crate) protocol: Protocol,
    /// What the last command asked to wait for.
    pub(crate) wait: Option<Box<Wait>>,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        let data = Dataset::new(16, 1);
        Fixture { data, db: 0, now_ms: 1_000_000, protocol: Protocol::Resp2, wait: None }
    }

    /// Runs a command whose arguments are separated by spaces, with `""` for an empty one.
    /// The reply reads like `OK`, `3`, `nil`, `[a, b]`, `{a: 1}` or `-ERR syntax error`.
    pub(crate) fn run(&mut self, line: &str) -> String {
        let words = line.split(' ').map(|word| if word == "\"\"" { "" } else { word });
        show(&self.call(&words.collect()))
    }

    pub(crate) fn call(&mut self, request: &OwnedArgv) -> Value {
        let (argv, mut reply) = (request.argv(), Reply::new(self.protocol));
        let spec = match lookup(argv) {
            Ok(spec) => spec,
            Err(error) => return Value::Error(text(&error.message(argv))),
        };
        let handler = handler(spec.id).expect("a data command");
        let scope = Scope::new(self.db, self.now_ms);
        match self.data.run(handler, Args::new(spec, argv), scope, &mut reply) {
            Ok(wait) => self.wait = wait,
            Err(error) => reply.error(error.as_bytes()),
        }
        let (value, len) = Value::parse(reply.as_bytes()).unwrap().expect("a whole reply");
        assert_eq!(len, reply.len(), "one reply and no more");
        value
    }

    /// Takes the commands logged for replicas.
    pub(crate) fn log(&mut self) -> Vec<String> {
        let line = |(_, bytes)| {
            let (command, _) = Value::parse(bytes).unwrap().unwrap();
            command.as_array().unwrap().iter().map(show).collect::<Vec<_>>().join(" ")
        };
        let lines = self.data.effects().log().map(line).collect();
        self.data.effects().clear_log();
        lines
    }

    /// Takes the published events, each as its name and key.
    pub(crate) fn events(&mut self) -> Vec<String> {
        let line = |change| match change {
            Change::Key { key, event, .. } if !event.name.is_empty() => {
                Some(format!("{} {}", event.name, text(key)))
            }
            _ => None,
        };
        let lines = self.data.effects().changes().filter_map(line).collect();
        self.data.effects().clear_changes();
        lines
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn show(value: &Value) -> String {
    match value {
        Value::Error(message) => format!("-{message}"),
        Value::Integer(number) => number.to_string(),
        Value::Double(number) => format!("{number:?}"),
        Value::Boolean(truth) => truth.to_string(),
        Value::Null => "nil".into(),
        Value::NullArray => "nil-array".into(),
        Value::Array(items) | Value::Set(items) | Value::Push(items) => {
            format!("[{}]", items.iter().map(show).collect::<Vec<_>>().join(", "))
        }
        Value::Map(pairs) => {
            let pair = |(key, value): &(Value, Value)| format!("{}: {}", show(key), show(value));
            format!("{{{}}}", pairs.iter().map(pair).collect::<Vec<_>>().join(", "))
        }
        other => text(other.as_bytes().expect("a string")),
    }
}
