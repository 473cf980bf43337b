//! `SENTINEL` and `PUBLISH`. Commands about the connection itself are in `server::session`.

mod configure;
mod describe;

pub use describe::Summary;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::topology::NodeId;

use crate::context::{Context, parse_address, parse_epoch};
use crate::effect::Millis;
use crate::group::{Group, Manner, Who};
use crate::hello::{HELLO_CHANNEL, Hello};
use crate::sentinel::Sentinel;

/// The reply to a command.
#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    pub reply: Value,
    /// If so, the reply may be sent only once the state is on disk.
    pub needs_disk: bool,
}

/// A reply, or the text of an error.
type Outcome = Result<Value, String>;

const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

/// Each subcommand's syntax, and what it does.
const SUBCOMMANDS: [(&str, &str); 17] = [
    ("CKQUORUM <name>", "Say whether enough sentinels answer for a failover."),
    ("CONFIG GET <pattern>... | SET <option> <value>...", "Read or change a global option."),
    ("FAILOVER <name> [FORCE]", "Replace a master now. With FORCE it does not hand over."),
    ("FLUSHCONFIG", "Write the state to the settings file."),
    ("GET-MASTER-ADDR-BY-NAME <name>", "Give a master's host and port."),
    ("HELP", "List the subcommands."),
    ("IS-MASTER-DOWN-BY-ADDR <ip> <port> <epoch> <id>", "Give a peer an opinion and a vote."),
    ("MASTER <name>", "Describe a master."),
    ("MASTERS", "Describe every master."),
    ("MONITOR <name> <ip> <port> <quorum>", "Start to watch a master."),
    ("MYID", "Give this sentinel's ID."),
    ("REMOVE <name>", "Stop watching a master."),
    ("REPLICAS <name>", "Describe a master's replicas."),
    ("RESET <pattern>", "Forget the replicas and sentinels of the matching masters."),
    ("SENTINELS <name>", "Describe the other sentinels that watch a master."),
    ("SET <name> <option> <value>...", "Change how a master is watched."),
    ("SLAVES <name>", "The same as REPLICAS."),
];

impl Sentinel {
    /// Runs `SENTINEL` with these arguments.
    pub fn command(&mut self, now: Millis, subcommand: &str, args: &[&str]) -> Answer {
        self.advance(now);
        let subcommand = subcommand.to_ascii_lowercase();
        let outcome = self.run(&subcommand, args);
        let needs_disk = match (subcommand.as_str(), args) {
            ("is-master-down-by-addr", [.., candidate]) => *candidate != "*",
            ("config", [action, ..]) => action.eq_ignore_ascii_case("set"),
            (name, _) => ["monitor", "remove", "reset", "set", "flushconfig"].contains(&name),
        };
        Answer {
            needs_disk: needs_disk && outcome.is_ok(),
            reply: outcome.unwrap_or_else(Value::Error),
        }
    }

    /// Runs `PUBLISH`, by which other sentinels send their hellos.
    pub fn publish(&mut self, now: Millis, channel: &str, message: &str) -> Value {
        self.advance(now);
        if channel != HELLO_CHANNEL {
            return Value::Error(
                "ERR Only HELLO messages are accepted by Sentinel instances.".into(),
            );
        }
        Hello::parse(message).into_iter().for_each(|hello| self.hear(&hello));
        Value::Integer(1)
    }

    fn run(&mut self, subcommand: &str, args: &[&str]) -> Outcome {
        match (subcommand, args) {
            ("myid", []) => Ok(bulk(self.cx.id)),
            ("masters", []) => {
                let masters = self.groups.values().map(|it| it.fields(&self.cx, Who::Master));
                Ok(Value::Array(masters.collect()))
            }
            ("master", [name]) => self.group(name).map(|(group, cx)| group.fields(cx, Who::Master)),
            ("replicas" | "slaves", [name]) => {
                self.group(name).map(|(it, cx)| it.list_replicas(cx))
            }
            ("sentinels", [name]) => self.group(name).map(|(group, cx)| group.list_peers(cx)),
            ("get-master-addr-by-name", [name]) => {
                let Ok((group, cx)) = self.group(name) else { return Ok(Value::NullArray) };
                let address = cx.shown(group.current_master());
                Ok(Value::Array(vec![bulk(address.host), bulk(address.port)]))
            }
            ("is-master-down-by-addr", &[host, port, epoch, candidate]) => {
                self.give_opinion(host, port, epoch, candidate)
            }
            ("ckquorum", [name]) => check_quorum(self.group(name)?.0),
            ("failover", [name]) => self.fail_over(name, false),
            ("failover", [name, force]) if force.eq_ignore_ascii_case("force") => {
                self.fail_over(name, true)
            }
            ("monitor", &[name, host, port, quorum]) => self.monitor(name, host, port, quorum),
            ("remove", [name]) => self.remove(name),
            ("reset", [pattern]) => Ok(self.reset(pattern)),
            ("set", [name, pairs @ ..]) if pairs.len() >= 2 => self.set(name, pairs),
            ("config", [action, rest @ ..]) if !rest.is_empty() => self.config(action, rest),
            ("flushconfig", []) => Ok(self.changed()),
            ("help", []) => Ok(help()),
            _ => Err(misuse(subcommand)),
        }
    }

    fn group(&mut self, name: &str) -> Result<(&mut Group, &mut Context), String> {
        let group = self.groups.values_mut().find(|group| group.name == name);
        Ok((group.ok_or("ERR No such master with that name")?, &mut self.cx))
    }

    fn give_opinion(&mut self, host: &str, port: &str, epoch: &str, candidate: &str) -> Outcome {
        port.parse::<i64>().map_err(|_| NOT_AN_INTEGER)?;
        let epoch = parse_epoch(epoch).ok_or(NOT_AN_INTEGER)?;
        let candidate = match candidate {
            "*" => None,
            id => Some(NodeId::parse(id.as_bytes()).ok_or("ERR Invalid sentinel ID")?),
        };
        let (cx, address) = (&mut self.cx, parse_address(host, port));
        // The asker may know the master by a name that is yet to be resolved here.
        address.iter().for_each(|address| _ = cx.is_usable(address));
        let is_meant = |group: &&mut Group| {
            address.as_ref().is_some_and(|it| cx.is_same(it, &group.master.member.address))
        };
        let (mut is_down, mut vote) = (false, Default::default());
        if let Some(group) = self.groups.values_mut().find(is_meant) {
            is_down = group.master.member.health.is_down() && !cx.is_tilted();
            if let Some(candidate) = candidate {
                if group.consider(cx, candidate, epoch) {
                    group.announce_vote(cx);
                }
                vote = group.vote;
            }
        }
        let leader = vote.leader.map_or_else(|| bulk("*"), bulk);
        let (is_down, epoch) =
            (Value::Integer(is_down.into()), Value::Integer(vote.epoch.0 as i64));
        Ok(Value::Array(vec![is_down, leader, epoch]))
    }

    fn fail_over(&mut self, name: &str, is_forced: bool) -> Outcome {
        let (group, cx) = self.group(name)?;
        if group.failover.is_some() {
            return Err("INPROG Failover already in progress".into());
        }
        group.best_replica(cx).ok_or("NOGOODSLAVE No suitable replica to promote")?;
        // Bypass the master only if it is known to be down, because doing so can lose its last
        // writes.
        let is_planned = !is_forced && !group.master.member.health.is_down();
        if is_planned && !group.master_is_sound(cx) {
            let advice = "TRYAGAIN The master is not down, but cannot hand over now. \
                          Try again, or add FORCE to accept the loss of its last writes";
            return Err(advice.into());
        }
        group.begin_failover(cx, if is_planned { Manner::Planned } else { Manner::Forced });
        Ok(ok())
    }
}

fn check_quorum(group: &Group) -> Outcome {
    let usable = 1 + group.peers.iter().filter(|peer| !peer.member.health.is_down()).count();
    let shortfalls = [
        (group.options.quorum, "the specified quorum for this master"),
        (group.majority(), "the majority and authorize a failover"),
    ];
    let shortfalls = shortfalls.iter().filter(|(needed, _)| usable < *needed);
    let shortfalls = Vec::from_iter(
        shortfalls.map(|(_, aim)| format!("Not enough available Sentinels to reach {aim}")),
    );
    if shortfalls.is_empty() {
        let verdict = "Quorum and failover authorization can be reached";
        return Ok(Value::Status(format!("OK {usable} usable Sentinels. {verdict}")));
    }
    Err(format!("NOQUORUM {usable} usable Sentinels. {}", shortfalls.join(". ")))
}

fn help() -> Value {
    let entries =
        SUBCOMMANDS.iter().flat_map(|(syntax, about)| [(*syntax).into(), format!("    {about}")]);
    let title = "SENTINEL <subcommand> [<arg> ...]. Subcommands are:".into();
    Value::Array([title].into_iter().chain(entries).map(Value::Status).collect())
}

fn misuse(subcommand: &str) -> String {
    let mut names = SUBCOMMANDS.iter().filter_map(|(syntax, _)| syntax.split(' ').next());
    if names.any(|name| name.eq_ignore_ascii_case(subcommand)) {
        format!("ERR wrong number of arguments for 'sentinel|{subcommand}' command")
    } else {
        format!("ERR unknown subcommand '{subcommand:.128}'. Try SENTINEL HELP.")
    }
}

pub(crate) fn bulk(text: impl ToString) -> Value {
    Value::Bulk(text.to_string().into_bytes())
}

pub(crate) fn ok() -> Value {
    Value::Status("OK".into())
}
