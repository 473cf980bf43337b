//! How far beyond this node a command of a proxy's client can reach.

use slotmesh_protocol::command::{Cmd, Flags, Merge, Route};
use slotmesh_protocol::link::HUB;
use slotmesh_protocol::slot::Slot;

use super::locks::Footprint;
use crate::dispatch::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    /// Any node gives the same answer.
    Anywhere,
    /// The keys that it names.
    Keys,
    /// The keys that it names, and others that show only when it runs: a script's, or those of
    /// `SORT`'s patterns.
    Undeclared,
    /// The subscribers at the owner of this slot.
    Subscribers(Slot),
    /// Whole databases.
    Keyspace,
    /// Every master, though none of its keys.
    Masters,
}

impl Reach {
    pub(super) fn of(request: Request) -> Self {
        let spec = request.spec;
        match spec.id {
            // Proxies subscribe at one node, which gives messages one order and true counts.
            Cmd::Publish | Cmd::PubsubChannels | Cmd::PubsubNumsub | Cmd::PubsubNumpat => {
                Reach::Subscribers(HUB)
            }
            Cmd::Spublish => Reach::Subscribers(Slot::of(&request.argv[1])),
            Cmd::Sort | Cmd::SortRo if !sort_patterns(request).is_empty() => Reach::Undeclared,
            _ if spec.runs_script() => Reach::Undeclared,
            _ if spec.has_keys() => Reach::Keys,
            Cmd::Scan | Cmd::Randomkey => Reach::Keyspace,
            _ if spec.route != Route::AllMasters || spec.merge == Merge::Special => Reach::Anywhere,
            _ if slotmesh_commands::handler(spec.id).is_some() => Reach::Keyspace,
            _ => Reach::Masters,
        }
    }
}

/// What is known to be touched before the command runs.
pub(super) fn footprint(request: Request) -> Footprint {
    if bypasses_drafts(request) { Footprint::Everything } else { Footprint::of(request.keys()) }
}

/// Whether the command works on a node's real data, so that its operation must never start again.
pub(super) fn bypasses_drafts(request: Request) -> bool {
    match Reach::of(request) {
        Reach::Keyspace => true,
        Reach::Masters => request.has(Flags::WRITE),
        _ => false,
    }
}

/// Whether the command changes keys that it does not name.
pub(super) fn rewrites_keyspace(request: Request) -> bool {
    request.has(Flags::WRITE) && Reach::of(request) == Reach::Keyspace
}

/// The `BY` and `GET` patterns of a `SORT` that stand for keys.
pub(super) fn sort_patterns<'a>(request: Request<'a>) -> Vec<&'a [u8]> {
    let (mut words, mut patterns) = (request.argv.skip(2).iter(), Vec::new());
    while let Some(word) = words.next() {
        match word.to_ascii_uppercase().as_slice() {
            b"BY" | b"GET" => patterns.extend(words.next().filter(|it| it.contains(&b'*'))),
            b"STORE" => drop(words.next()),
            _ => {}
        }
    }
    patterns
}
