//! Moves tokens between shards with `LMOVE` and `RENAME`. Each must end up in exactly one place.

use std::cell::Cell;

use slotmesh_protocol::resp::Value;

use super::Workload;
use crate::system::client::{Client, Outcome, show, strings};
use crate::system::verdict::Kind;

const TAGS: [&str; 3] = ["{a}", "{b}", "{c}"];
const TOKENS: usize = 6;

#[derive(Default)]
pub(super) struct Renames {
    /// Whether any client was told that the outcome of a move is unknown.
    has_doubt: Cell<bool>,
}

impl Workload for Renames {
    fn clients(&self) -> usize {
        2
    }

    fn prepare(&self, client: &mut Client) {
        let tokens: String = (0..TOKENS).map(|token| format!(" {token}")).collect();
        client.insist(&format!("RPUSH {}ring{tokens}", TAGS[0]));
        client.insist(&format!("SET {}baton {TOKENS}", TAGS[0]));
    }

    fn run(&self, _: usize, client: &mut Client) {
        while client.think() {
            let [from, to] = [(); 2].map(|()| TAGS[client.rng.usize(..TAGS.len())]);
            let command = match client.rng.bool() {
                true => format!("LMOVE {from}ring {to}ring LEFT RIGHT"),
                false => format!("RENAME {from}baton {to}baton"),
            };
            match client.call(&command) {
                Outcome::Unknown => self.has_doubt.set(true),
                Outcome::Replied(Value::Error(error)) if error != "ERR no such key" => {
                    client.world.findings.add(Kind::WrongReply, format!("{command} gave {error}"));
                }
                _ => {}
            }
        }
    }

    fn check(&self, client: &mut Client) {
        let mut tokens = Vec::new();
        for tag in TAGS {
            tokens.extend(strings(&client.insist(&format!("LRANGE {tag}ring 0 -1"))));
            tokens.extend(
                Some(client.insist(&format!("GET {tag}baton")))
                    .filter(|it| *it != Value::Null)
                    .as_ref()
                    .map(show),
            );
        }
        tokens.sort();
        if tokens != Vec::from_iter((0..=TOKENS).map(|token| token.to_string())) {
            // A move that was acknowledged is torn only by the loss of acknowledged writes.
            let may_be_torn = self.has_doubt.get() || !client.world.setup.is_durable();
            let kind = if may_be_torn { Kind::TornCommit } else { Kind::LostWrite };
            client
                .world
                .findings
                .add(kind, format!("the tokens 0 to {TOKENS} have become {tokens:?}"));
        }
    }
}
