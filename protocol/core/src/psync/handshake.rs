//! What a replica says to a new master, up to the answer to `PSYNC`. It does no I/O.

use std::collections::VecDeque;

use super::Answer;
use crate::resp::{Value, encode_command};
use crate::topology::NodeId;

/// What the replica tells the master about itself.
#[derive(Clone, Default)]
pub struct Introduction {
    /// The arguments of `AUTH`.
    pub credentials: Vec<String>,
    pub port: u16,
    pub ip: Option<String>,
    pub node_id: Option<String>,
    /// The replication ID and offset that it holds, if it can ask for a partial resync.
    pub position: Option<(String, u64)>,
    /// It is the old master in a `FAILOVER`, and tells the other to take over.
    pub hands_over: bool,
    /// It refuses to sync from a master that has lost writes which this replica holds.
    pub keeps_history: bool,
    /// It accepts only a snapshot whose length comes first, so the master must write one to disk.
    pub wants_file: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Next {
    /// Send these bytes, if any, and bring the next line.
    Send(Vec<u8>),
    Done(Answer),
}

#[derive(Clone, Copy)]
enum Awaited {
    Pong,
    Auth,
    Identity(NodeId),
    /// An error reply is ignored, because the master may not know the option.
    Option,
    Psync,
}

pub(super) struct Handshake {
    master: Option<NodeId>,
    introduction: Introduction,
    awaited: VecDeque<Awaited>,
}

impl Handshake {
    /// Gives the first bytes to send too.
    pub(super) fn new(master: Option<NodeId>, introduction: Introduction) -> (Self, Vec<u8>) {
        let (mut handshake, mut bytes) =
            (Handshake { master, introduction, awaited: VecDeque::new() }, Vec::new());
        handshake.say(&mut bytes, Awaited::Pong, &["PING"]);
        (handshake, bytes)
    }

    /// Takes one line from the master, without its line end.
    pub(super) fn on_line(&mut self, line: &str) -> Result<Next, String> {
        // A master that is busy preparing sends empty lines.
        let awaited = if line.is_empty() { None } else { self.awaited.pop_front() };
        let mut bytes = Vec::new();
        match (awaited, line.strip_prefix('-')) {
            (Some(Awaited::Pong), Some(error))
                if !error.starts_with("NOAUTH") && !error.starts_with("NOPERM") =>
            {
                return Err(format!("the master answered PING with {error}"));
            }
            (Some(Awaited::Pong), _) => self.introduce(&mut bytes),
            (Some(Awaited::Auth), Some(error)) => {
                return Err(format!("cannot log in to the master: {error}"));
            }
            // The ID follows on a line of its own, after its length.
            (Some(identity @ Awaited::Identity(_)), _) if line == "$40" => {
                self.awaited.push_front(identity);
            }
            (Some(Awaited::Identity(master)), error) => {
                let reply = error.map_or(Value::Bulk(line.into()), |it| Value::Error(it.into()));
                match master.confirm(&reply) {
                    Ok(()) => {}
                    // A login with only the rights that Redis requires of a replica must still work.
                    Err(cause) if cause.has_code("NOPERM") => tracing::warn!(
                        "Cannot confirm the master's node ID; give masteruser +cluster|myid"
                    ),
                    Err(cause) => return Err(cause.to_string()),
                }
            }
            (Some(Awaited::Psync), _) => return self.on_psync_answer(line),
            (Some(Awaited::Option), _) if self.awaited.is_empty() => {
                self.ask_for_stream(&mut bytes)
            }
            _ => {}
        }
        Ok(Next::Send(bytes))
    }

    fn introduce(&mut self, bytes: &mut Vec<u8>) {
        let Introduction { credentials, port, ip, node_id, keeps_history, wants_file, .. } =
            self.introduction.clone();
        if !credentials.is_empty() {
            let words =
                Vec::from_iter(["AUTH"].into_iter().chain(credentials.iter().map(String::as_str)));
            self.say(bytes, Awaited::Auth, &words);
        }
        if let Some(master) = self.master {
            self.say(bytes, Awaited::Identity(master), &["CLUSTER", "MYID"]);
        }
        self.say(bytes, Awaited::Option, &["REPLCONF", "listening-port", &port.to_string()]);
        if let Some(ip) = ip {
            self.say(bytes, Awaited::Option, &["REPLCONF", "ip-address", &ip]);
        }
        let node_id = node_id.map(|id| format!("node-id:{id}"));
        let (eof, history) =
            ((!wants_file).then_some("eof"), keeps_history.then_some("keep-history"));
        let capabilities = [eof, Some("psync2"), history, node_id.as_deref()].into_iter().flatten();
        let words = ["REPLCONF"].into_iter().chain(capabilities.flat_map(|it| ["capa", it]));
        self.say(bytes, Awaited::Option, &Vec::from_iter(words));
    }

    fn ask_for_stream(&mut self, bytes: &mut Vec<u8>) {
        let position = self.introduction.position.clone();
        let (id, next) = position
            .map_or(("?".into(), "-1".into()), |(id, offset)| (id, (offset + 1).to_string()));
        let words = ["PSYNC", &id, &next, "FAILOVER"];
        self.say(bytes, Awaited::Psync, &words[..3 + usize::from(self.introduction.hands_over)]);
    }

    fn on_psync_answer(&self, line: &str) -> Result<Next, String> {
        let is_id =
            |id: &str| id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let can_continue = self.introduction.position.is_some();
        let next = match Vec::from_iter(line.split_ascii_whitespace())[..] {
            ["+CONTINUE"] if can_continue => Some(Answer::Continue(None)),
            ["+CONTINUE", id] if can_continue && is_id(id) => {
                Some(Answer::Continue(Some(id.into())))
            }
            ["+FULLRESYNC", id, offset] if is_id(id) => {
                let offset =
                    offset.parse::<i64>().ok().and_then(|offset| u64::try_from(offset).ok());
                offset.map(|offset| Answer::Snapshot(id.into(), offset))
            }
            _ => None,
        };
        next.map(Next::Done).ok_or_else(|| format!("the master answered PSYNC with {line}"))
    }

    fn say(&mut self, bytes: &mut Vec<u8>, awaited: Awaited, words: &[&str]) {
        encode_command(bytes, &Vec::from_iter(words.iter().map(|word| word.as_bytes())));
        self.awaited.push_back(awaited);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0123456789012345678901234567890123456789";

    /// The words sent, and how the last line ends the handshake.
    fn play(introduction: Introduction, lines: &[&str]) -> (String, Result<Next, String>) {
        let (mut handshake, mut sent) = Handshake::new(None, introduction);
        let (last, lines) = lines.split_last().unwrap();
        for line in lines {
            let Ok(Next::Send(bytes)) = handshake.on_line(line) else { panic!("ended at {line}") };
            sent.extend(bytes);
        }
        let text = String::from_utf8(sent).unwrap();
        let words = text.lines().filter(|line| !line.starts_with(['*', '$']));
        (Vec::from_iter(words).join(" "), handshake.on_line(last))
    }

    #[test]
    fn psync_is_sent_only_once_every_option_is_answered_and_asks_for_the_next_byte() {
        let introduction = Introduction {
            credentials: vec!["secret".into()],
            port: 7000,
            position: Some((ID.into(), 41)),
            ..Introduction::default()
        };
        let (sent, end) =
            play(introduction, &["-NOAUTH", "+OK", "-ERR unknown", "+OK", "", "+CONTINUE"]);
        let options = "REPLCONF listening-port 7000 REPLCONF capa eof capa psync2";
        assert_eq!(sent, format!("PING AUTH secret {options} PSYNC {ID} 42"));
        assert_eq!(end, Ok(Next::Done(Answer::Continue(None))));
    }

    #[test]
    fn a_replica_with_no_history_accepts_only_a_snapshot() {
        let end = |line: &str| play(Introduction::default(), &["+PONG", "+OK", "+OK", line]).1;
        assert_eq!(
            end(&format!("+FULLRESYNC {ID} 9")),
            Ok(Next::Done(Answer::Snapshot(ID.into(), 9)))
        );
        for line in
            ["+CONTINUE", "+FULLRESYNC short 9", &format!("+FULLRESYNC {ID} -1"), "-NOMASTERLINK"]
        {
            assert!(end(line).is_err(), "{line}");
        }
    }
}
