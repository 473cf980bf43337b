//! What the table says about one command.

use super::keys::{KeySpec, Parser};
use super::{Categories, Cmd, Flags, all};

/// One command or subcommand.
#[derive(Clone, Copy, Debug)]
pub struct Spec {
    pub id: Cmd,
    /// Lower case, with a bar before a subcommand: `client|list`.
    pub name: &'static str,
    /// The last part of the name: `list`.
    pub word: &'static str,
    /// The number of arguments, the name included. If negative, the least number.
    pub arity: i32,
    pub flags: Flags,
    pub categories: Categories,
    pub group: Group,
    pub route: Route,
    pub merge: Merge,
    /// The version of Redis that first had it.
    pub since: &'static str,
    pub deprecated_since: Option<&'static str>,
    /// The arguments after the name, as a manual shows them.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub(super) tips: &'static [&'static str],
    pub(super) key_specs: &'static [KeySpec],
    pub(super) parser: Option<Parser>,
    /// The position of the key if there is always exactly one, else 0.
    pub(super) only_key: u8,
    pub(super) parent: Option<Cmd>,
    pub(super) subcommand_count: u8,
}

impl Spec {
    /// Whether an open transaction queues it, rather than running it at once.
    #[inline]
    pub fn is_queued(&self) -> bool {
        use Cmd::{Discard, Exec, Multi, Quit, Reset, Watch};
        !matches!(self.id, Exec | Discard | Multi | Watch | Quit | Reset)
    }

    /// Whether a request of `len` arguments, the name included, fits the arity.
    #[inline]
    pub fn accepts(&self, len: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        len == needed || (self.arity < 0 && len > needed)
    }

    /// The command that this is a subcommand of.
    pub fn parent(&self) -> Option<&'static Spec> {
        self.parent.map(Cmd::spec)
    }

    pub fn subcommands(&self) -> &'static [Spec] {
        &all()[self.id.index() + 1..][..usize::from(self.subcommand_count)]
    }

    #[inline]
    pub fn is_subcommand(&self) -> bool {
        self.parent.is_some()
    }
}

/// Where a proxy sends a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Whole, to the owner of its first key, or to any master if this request has no key.
    Key,
    /// Each node may be sent the part with its own keys.
    Split,
    /// To one master; any will do.
    AnyNode,
    AllMasters,
    /// To masters and replicas.
    AllNodes,
    /// The proxy handles it, as it concerns the client's own session or needs a plan of its own.
    Proxy,
    /// It is meant for one particular node, so the proxy turns it down.
    Refused,
}

/// How the replies of several nodes become one. Except with `AnyOk`, any error is the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// There is only one reply.
    None,
    /// Integers, added.
    Sum,
    /// Integers, the least.
    Min,
    /// Replies that are alike: the first.
    AllOk,
    /// The first reply that is not an error, if there is one.
    AnyOk,
    /// Arrays, joined.
    Concat,
    /// Arrays, joined without repeats.
    Union,
    /// Arrays of 0 and 1: the logical AND of each position.
    And,
    /// Names and counts in turn: each name's counts, added.
    SumByName,
    /// Arrays with an item per key, put back in the order of the request's keys.
    ByKey,
    /// By a rule of the command's own.
    Special,
}

/// The chapter of the manual that a command is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    String,
    Bitmap,
    HyperLogLog,
    Generic,
    Hash,
    List,
    Set,
    SortedSet,
    Geo,
    Stream,
    PubSub,
    Transactions,
    Scripting,
    Connection,
    Server,
    Cluster,
    Mesh,
}

impl Group {
    /// The name that `COMMAND DOCS` uses.
    pub fn name(self) -> &'static str {
        match self {
            Group::String => "string",
            Group::Bitmap => "bitmap",
            Group::HyperLogLog => "hyperloglog",
            Group::Generic => "generic",
            Group::Hash => "hash",
            Group::List => "list",
            Group::Set => "set",
            Group::SortedSet => "sorted-set",
            Group::Geo => "geo",
            Group::Stream => "stream",
            Group::PubSub => "pubsub",
            Group::Transactions => "transactions",
            Group::Scripting => "scripting",
            Group::Connection => "connection",
            Group::Server => "server",
            Group::Cluster => "cluster",
            Group::Mesh => "mesh",
        }
    }
}
