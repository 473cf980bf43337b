//! A request, who makes it, and what its handler is given.

use slotmesh_commands::Args;
use slotmesh_protocol::command::{self, Flags, KeyFlags, LookupError, Spec};
use slotmesh_protocol::resp::{Argv, Reply};
use slotmesh_store::Key;

use crate::clients::{Client, ClientId, Role, Transport};

/// A known command with the right number of arguments.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) spec: &'static Spec,
    pub(crate) argv: Argv<'a>,
    /// The key of a one-key command with its slot and hash, if they have been worked out.
    pub(crate) hashed: Option<Key<'a>>,
}

impl<'a> Request<'a> {
    #[inline]
    pub(crate) fn parse(argv: Argv<'a>) -> Result<Self, LookupError> {
        command::lookup(argv).map(|spec| Request::new(spec, argv))
    }

    #[inline]
    pub(crate) fn new(spec: &'static Spec, argv: Argv<'a>) -> Self {
        Request { spec, argv, hashed: None }
    }

    /// Hashes the key of a one-key command.
    #[inline]
    pub(crate) fn with_hashed_key(self) -> Self {
        let key = self.spec.only_key().and_then(|position| self.argv.get(position));
        Request { hashed: key.map(Key::new), ..self }
    }

    #[inline]
    pub(crate) fn has(&self, flags: Flags) -> bool {
        self.spec.flags.intersects(flags)
    }

    /// The keys that it names. Shard channels are not among them.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let argv = self.argv;
        let keys = self.spec.key_positions(argv).filter(|(_, it)| !it.contains(KeyFlags::NOT_KEY));
        keys.filter_map(move |(position, _)| argv.get(position))
    }
}

/// Where a request comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Client,
    /// A proxy's client or a coordinator, on a link. It may name any mix of slots.
    Session {
        link: ClientId,
        session: u64,
    },
    Master,
    Aof,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Nesting {
    None,
    Transaction,
    Script,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub(crate) client: ClientId,
    /// `SELECT` changes this. A script runs on a copy, so its choice does not outlast it.
    pub(crate) db: usize,
    pub(crate) origin: Origin,
    pub(crate) nesting: Nesting,
    pub(crate) touches_keys: bool,
    /// Whether the command is part of an operation that a coordinator leads.
    pub(crate) is_part: bool,
}

impl Caller {
    #[inline]
    pub(crate) fn of(client: &Client) -> Self {
        let origin = match (&client.role, &client.transport) {
            (Role::Link(link), _) => Origin::Session { link: client.id, session: link.session() },
            (_, &Transport::Session { link, session, .. }) => Origin::Session { link, session },
            (Role::Master, _) => Origin::Master,
            (Role::Loader, _) => Origin::Aof,
            (Role::Normal | Role::Replica, _) => Origin::Client,
        };
        let (db, touches_keys) = (client.db, client.touches_keys);
        Caller {
            client: client.id,
            db,
            origin,
            nesting: Nesting::None,
            touches_keys,
            is_part: false,
        }
    }

    pub(crate) fn nested(self, nesting: Nesting) -> Self {
        Caller { nesting, ..self }
    }

    /// Whether the command has run once already, and so must run now whatever the circumstances.
    #[inline]
    pub(crate) fn is_replay(&self) -> bool {
        matches!(self.origin, Origin::Master | Origin::Aof)
    }

    #[inline]
    pub(crate) fn is_session(&self) -> bool {
        matches!(self.origin, Origin::Session { .. })
    }

    /// Its session on a link, or 0.
    pub(crate) fn session(&self) -> u64 {
        if let Origin::Session { session, .. } = self.origin { session } else { 0 }
    }

    /// Whether the command may be suspended, instead of answering at once.
    #[inline]
    pub(crate) fn may_wait(&self) -> bool {
        self.nesting == Nesting::None && !self.is_replay()
    }
}

/// What the handler of one of the server's own commands is given, beside the node.
pub(crate) struct Call<'a> {
    pub(crate) caller: &'a mut Caller,
    pub(crate) args: Args<'a>,
    pub(crate) reply: &'a mut Reply,
}

impl<'a> Call<'a> {
    pub(crate) fn request(&self) -> Request<'a> {
        Request::new(self.args.spec(), self.args.argv())
    }
}
