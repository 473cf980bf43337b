//! A connection to a proxy that tells what became of each request, and connects again if it breaks.

use std::io::ErrorKind;
use std::rc::Rc;
use std::time::Duration;

use slotmesh_host::thread::sleep;
use slotmesh_protocol::client::BlockingConnection;
use slotmesh_protocol::resp::{OwnedArgv, Value, split_words};

use super::deployment::{Deployment, PORT};
use super::setup::Harshness;
use super::verdict::Kind;

/// Beyond `failover-hold` and `request-timeout` together, so that only a hang reaches it.
const PATIENCE: Duration = Duration::from_secs(90);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// The codes of the errors which say that nothing was applied.
const REFUSALS: [&str; 5] = ["CLUSTERDOWN", "TRYAGAIN", "NOREPLICAS", "MISCONF", "EXECABORT"];

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Outcome {
    Replied(Value),
    /// It was not applied.
    Refused,
    /// It may have been applied, and may yet be.
    Unknown,
}

pub(super) struct Client {
    pub(super) world: Rc<Deployment>,
    pub(super) rng: fastrand::Rng,
    connection: Option<BlockingConnection>,
}

/// The words of a command, which is written as in redis-cli.
pub(super) fn words(command: &str) -> OwnedArgv {
    split_words(command.as_bytes()).expect("the simulator's own commands are well formed")
}

impl Client {
    pub(super) fn new(world: &Rc<Deployment>) -> Client {
        Client {
            world: Rc::clone(world),
            rng: slotmesh_host::random::generator(),
            connection: None,
        }
    }

    /// Pauses as an application does between requests, and says whether the load is to go on.
    pub(super) fn think(&mut self) -> bool {
        sleep(Duration::from_micros(self.rng.u64(..self.world.think_time_us.get())));
        self.world.is_loaded.get()
    }

    pub(super) fn call(&mut self, command: &str) -> Outcome {
        self.pipeline(&[command.into()]).swap_remove(0)
    }

    /// Runs the commands between `MULTI` and `EXEC`.
    pub(super) fn transact(&mut self, commands: &[String]) -> Outcome {
        let all = [&["MULTI".into()], commands, &["EXEC".into()]].concat();
        self.pipeline(&all).pop().unwrap_or(Outcome::Unknown)
    }

    /// Repeats a command that does no harm twice until it is answered, for a check at the end.
    pub(super) fn insist(&mut self, command: &str) -> Value {
        loop {
            match self.call(command) {
                Outcome::Replied(value) => return value,
                _ => sleep(RECONNECT_PAUSE),
            }
        }
    }

    /// Writes all the commands at once.
    pub(super) fn pipeline(&mut self, commands: &[String]) -> Vec<Outcome> {
        let mut bytes = Vec::new();
        commands.iter().for_each(|command| words(command).argv().encode(&mut bytes));
        if self.connected().send_bytes(&bytes).is_err() {
            self.connection = None;
        }
        commands.iter().map(|command| self.outcome_of(command)).collect()
    }

    pub(super) fn connected(&mut self) -> &mut BlockingConnection {
        self.connection.get_or_insert_with(|| {
            loop {
                let proxy = self.world.proxies[self.rng.usize(..self.world.proxies.len())];
                match BlockingConnection::open((&proxy.ip().to_string(), PORT), None, PATIENCE) {
                    Ok(connection) => return connection,
                    Err(_) => sleep(RECONNECT_PAUSE),
                }
            }
        })
    }

    pub(super) fn disconnect(&mut self) {
        self.connection = None;
    }

    /// Reads the next reply, which is to `command`.
    pub(super) fn outcome_of(&mut self, command: &str) -> Outcome {
        let reply = self.connection.as_mut().map(BlockingConnection::receive);
        tracing::debug!("{command} -> {}", reply.iter().flatten().map(show).collect::<String>());
        let findings = &self.world.findings;
        let outcome = match reply {
            Some(Ok(Value::Error(error))) if error.starts_with("UNKNOWN ") => Outcome::Unknown,
            Some(Ok(Value::Error(error)))
                if REFUSALS.iter().any(|code| error.starts_with(code)) =>
            {
                Outcome::Refused
            }
            Some(Ok(reply)) => return Outcome::Replied(reply),
            broken => {
                if matches!(broken, Some(Err(cause)) if cause.kind() == ErrorKind::TimedOut) {
                    findings.add(Kind::Hang, format!("{command} got no reply"));
                }
                self.connection = None;
                Outcome::Unknown
            }
        };
        if self.world.setup.harshness == Harshness::Maintenance {
            findings.add(Kind::WrongReply, format!("{command} was {outcome:?} during maintenance"));
        }
        outcome
    }
}

pub(super) fn show(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(show)).join(", ")),
        Value::Integer(number) => number.to_string(),
        Value::Error(error) => format!("-{error}"),
        other => other.as_str().unwrap_or("(nil)").into(),
    }
}

/// The strings of an array reply.
pub(super) fn strings(value: &Value) -> Vec<String> {
    value.as_array().unwrap_or_default().iter().map(show).collect()
}
