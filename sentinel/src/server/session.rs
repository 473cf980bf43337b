//! One client's commands.

use std::sync::Arc;
use std::time::Instant;

use slotmesh_protocol::REDIS_VERSION;
use slotmesh_protocol::acl::{HELLO_NEEDS_LOGIN, NO_PASSWORD_IS_SET, NOAUTH, WRONGPASS};
use slotmesh_protocol::resp::{Protocol, Reply, Value};

use super::access::DEFAULT_USER;
use super::hub::Hub;
use super::links;
use super::subscriptions::Topic;
use crate::commands::{bulk, ok};

/// The commands that a subscriber may send in RESP2.
const WHILE_SUBSCRIBED: [&str; 6] =
    ["subscribe", "unsubscribe", "psubscribe", "punsubscribe", "ping", "quit"];
const BEFORE_LOGIN: [&str; 3] = ["auth", "hello", "quit"];
const OTHERS: [&str; 6] = ["sentinel", "info", "role", "publish", "client", "shutdown"];

fn known_command(name: &str) -> Option<&'static str> {
    let mut commands = WHILE_SUBSCRIBED.into_iter().chain(BEFORE_LOGIN).chain(OTHERS);
    commands.find(|command| command.eq_ignore_ascii_case(name))
}

pub(super) struct Session {
    hub: Arc<Hub>,
    id: u64,
    name: String,
    pub reply: Reply,
    pub is_logged_in: bool,
    pub is_closing: bool,
}

/// A reply, or the text of an error.
type Outcome = Result<Value, String>;

impl Session {
    pub fn new(hub: Arc<Hub>, id: u64) -> Self {
        let is_logged_in = hub.users.is_open();
        Self {
            hub,
            id,
            name: String::new(),
            reply: Reply::default(),
            is_logged_in,
            is_closing: false,
        }
    }

    pub async fn run(&mut self, words: &[String]) {
        let Some((name, args)) = words.split_first() else { return };
        let (started, reply_start) = (Instant::now(), self.reply.as_bytes().len());
        self.answer(name, args).await;
        let failed = self.reply.as_bytes().get(reply_start) == Some(&b'-');
        let command = known_command(name).unwrap_or("unknown");
        self.hub.lock().traffic.record(command, started.elapsed(), failed);
    }

    async fn answer(&mut self, name: &str, args: &[String]) {
        let (command, args) =
            (name.to_ascii_lowercase(), Vec::from_iter(args.iter().map(String::as_str)));
        if let Err(refusal) = self.admit(name, &command, &args) {
            return self.reply.error(refusal);
        }
        if let ("sentinel", &[subcommand, _, host, _, _]) = (command.as_str(), &args[..])
            && subcommand.eq_ignore_ascii_case("monitor")
            && self.hub.input(|sentinel, _| sentinel.must_resolve(host))
        {
            links::resolve(self.hub.clone(), host.into()).await;
        }
        let replies = self.run_for_many(&command, &args).unwrap_or_else(|| {
            vec![self.run_for_one(&command, &args).unwrap_or_else(Value::Error)]
        });
        replies.iter().for_each(|reply| reply.write(&mut self.reply));
    }

    fn admit(&self, name: &str, command: &str, args: &[&str]) -> Result<(), String> {
        if known_command(command).is_none() {
            let args = String::from_iter(args.iter().take(8).map(|arg| format!("'{arg:.128}' ")));
            Err(format!("ERR unknown command '{name:.128}', with args beginning with: {args}"))
        } else if !self.is_logged_in && !BEFORE_LOGIN.contains(&command) {
            Err(NOAUTH.into())
        } else if self.is_only_subscriber() && !WHILE_SUBSCRIBED.contains(&command) {
            Err(format!(
                "ERR Can't execute '{command}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / \
                 QUIT are allowed in this context"
            ))
        } else {
            Ok(())
        }
    }

    fn is_only_subscriber(&self) -> bool {
        !self.reply.is_resp3() && self.hub.lock().subscribers.is_subscribed(self.id)
    }

    /// Runs a command that has several replies, or none.
    fn run_for_many(&self, command: &str, args: &[&str]) -> Option<Vec<Value>> {
        let subscribers = &mut self.hub.lock().subscribers;
        Some(match (command, args) {
            ("subscribe", [_, ..]) => subscribers.subscribe(self.id, Topic::Channel, args),
            ("psubscribe", [_, ..]) => subscribers.subscribe(self.id, Topic::Pattern, args),
            ("unsubscribe", _) => subscribers.unsubscribe(self.id, Topic::Channel, args),
            ("punsubscribe", _) => subscribers.unsubscribe(self.id, Topic::Pattern, args),
            ("shutdown", _) => {
                let is_option = |arg: &&str| {
                    ["save", "nosave", "now", "force"].iter().any(|it| it.eq_ignore_ascii_case(arg))
                };
                if !args.iter().all(is_option) {
                    return Some(vec![Value::Error("ERR syntax error".into())]);
                }
                self.hub.shutdown.notify_one();
                Vec::new()
            }
            _ => return None,
        })
    }

    fn run_for_one(&mut self, command: &str, args: &[&str]) -> Outcome {
        Ok(match (command, args) {
            ("sentinel", [subcommand, args @ ..]) => self.hub.command(subcommand, args),
            ("publish", [channel, message]) => {
                self.hub.input(|sentinel, now| sentinel.publish(now, channel, message))
            }
            ("ping", [] | [_]) if self.is_only_subscriber() => {
                Value::Array(vec![bulk("pong"), bulk(args.first().unwrap_or(&""))])
            }
            ("ping", []) => Value::Status("PONG".into()),
            ("ping", [text]) => bulk(text),
            ("info", sections) => bulk(self.hub.info(sections)),
            ("role", []) => {
                let names = self.hub.lock().sentinel.summaries().map(|it| bulk(it.name)).collect();
                Value::Array(vec![bulk("sentinel"), Value::Array(names)])
            }
            ("auth", [_]) if self.hub.users.is_open() => {
                return Err(NO_PASSWORD_IS_SET.into());
            }
            ("auth", [password]) => self.log_in(DEFAULT_USER, password)?,
            ("auth", [user, password]) => self.log_in(user, password)?,
            ("hello", _) => self.hello(args)?,
            ("client", [subcommand, args @ ..]) => self.client(subcommand, args)?,
            ("quit", _) => {
                self.is_closing = true;
                ok()
            }
            _ => return Err(format!("ERR wrong number of arguments for '{command}' command")),
        })
    }

    fn log_in(&mut self, user: &str, password: &str) -> Outcome {
        if !self.hub.users.accepts(user, password) {
            return Err(WRONGPASS.into());
        }
        self.is_logged_in = true;
        Ok(ok())
    }

    fn hello(&mut self, args: &[&str]) -> Outcome {
        let (protocol, mut options) = match args {
            [] => (self.reply.protocol(), args),
            [version, options @ ..] => {
                let protocol = version.parse().ok().and_then(Protocol::from_version);
                (protocol.ok_or("NOPROTO unsupported protocol version")?, options)
            }
        };
        let mut name = None;
        while let [option, values @ ..] = options {
            options = match (option.to_ascii_lowercase().as_str(), values) {
                ("auth", [user, password, rest @ ..]) => {
                    self.log_in(user, password).map(|_| rest)?
                }
                ("setname", [given, rest @ ..]) => {
                    name = Some(given);
                    rest
                }
                _ => return Err(format!("ERR Syntax error in HELLO option '{option:.128}'")),
            };
        }
        if !self.is_logged_in {
            return Err(HELLO_NEEDS_LOGIN.into());
        }
        name.map(|name| self.set_name(name)).transpose()?;
        self.reply.set_protocol(protocol);
        let fields = [
            ("server", bulk("redis")),
            ("version", bulk(REDIS_VERSION)),
            ("proto", Value::Integer(protocol.version().into())),
            ("id", Value::Integer(self.id as i64)),
            ("mode", bulk("sentinel")),
            ("modules", Value::Array(Vec::new())),
        ];
        Ok(Value::Map(fields.map(|(name, value)| (bulk(name), value)).into()))
    }

    fn client(&mut self, subcommand: &str, args: &[&str]) -> Outcome {
        match (subcommand.to_ascii_lowercase().as_str(), args) {
            ("id", []) => Ok(Value::Integer(self.id as i64)),
            ("getname", []) if self.name.is_empty() => Ok(Value::Null),
            ("getname", []) => Ok(bulk(&self.name)),
            ("setname", [name]) => self.set_name(name),
            // Libraries send this as they connect. Without CLIENT LIST nothing would show it.
            ("setinfo", [_, _]) => Ok(ok()),
            _ => Err(format!(
                "ERR unknown subcommand or wrong number of arguments for '{subcommand:.128}'. \
                 A sentinel has CLIENT ID, GETNAME, SETNAME and SETINFO."
            )),
        }
    }

    fn set_name(&mut self, name: &str) -> Outcome {
        if !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            let refusal = "ERR Client names cannot contain spaces, newlines or special characters.";
            return Err(refusal.into());
        }
        self.name = name.into();
        Ok(ok())
    }
}
