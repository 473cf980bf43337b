//! The messages from a coordinator to a participant. `docs/cross-shard.md` describes them.

use slotmesh_commands::{Args, CommandResult, Error};
use slotmesh_protocol::command::Flags;
use slotmesh_protocol::link::TRY_AGAIN;
use slotmesh_protocol::resp::{Argv, OwnedArgv};

use super::locks::Footprint;

pub(crate) fn try_again(cause: &str) -> Error {
    Error::text(format!("{TRY_AGAIN}{cause}"))
}

/// Builds a message.
#[derive(Clone, Default)]
pub(super) struct Message(pub(super) OwnedArgv);

impl Message {
    pub(super) fn new(words: &[&[u8]]) -> Self {
        Message(words.iter().collect())
    }

    pub(super) fn word(&mut self, word: &[u8]) -> &mut Self {
        self.0.push(word);
        self
    }

    pub(super) fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.word(itoa::Buffer::new().format(number).as_bytes())
    }
}

pub(super) fn session(args: &mut Args) -> CommandResult<u64> {
    let text = str::from_utf8(args.bytes()?).ok();
    text.and_then(|text| text.parse().ok()).ok_or(Error::NOT_INTEGER)
}

/// Declares an enum that travels as one of a few words.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$note:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum $name { $($(#[$note])* $variant,)* }

        impl $name {
            pub(super) fn word(self) -> &'static str {
                match self { $($name::$variant => $word,)* }
            }

            pub(super) fn parse(word: &[u8]) -> CommandResult<Self> {
                let found = [$($name::$variant),*].into_iter().find(|it| it.word().as_bytes() == word);
                found.ok_or(Error::SYNTAX)
            }
        }
    };
}

words! {
    /// How a lock is asked for.
    Manner {
        /// In the order of nodes, so it may wait.
        Queue = "QUEUE",
        /// As `Queue`, but not ahead of a blocked client that has been woken for a key.
        Yield = "YIELD",
        /// Out of order, so it must not wait.
        Try = "TRY",
        /// Takes no lock, and waits until the claims that the node has now have ended.
        Drain = "DRAIN",
    }
}

words! {
    /// The answer to `MESH LOCK`.
    Verdict {
        Held = "HELD",
        /// Held, but a watched key has changed.
        Changed = "CHANGED",
        Contended = "CONTENDED",
        Reserved = "RESERVED",
    }
}

words! {
    Ending {
        Commit = "COMMIT",
        Abort = "ABORT",
    }
}

words! {
    /// One thing to do in a step. All but the first two take a key, and some a parcel after it.
    Action {
        /// Runs a command.
        Run = "RUN",
        /// Runs a command for its reply, and takes back its writes.
        Rehearse = "REHEARSE",
        /// Gives a key's parcel.
        Fetch = "FETCH",
        /// Gives a parcel that only says whether the key exists.
        Probe = "PROBE",
        /// Holds another node's key for the next command.
        Borrow = "BORROW",
        /// Gives a borrowed key's parcel, or null if it is unchanged.
        Return = "RETURN",
        /// Replaces a key by a parcel.
        Put = "PUT",
    }
}

/// `MESH LOCK manner watcher watched (db key)... (EVERYTHING | KEYS key...)`
pub(super) struct Lock {
    pub(super) manner: Manner,
    /// The proxy's session whose watches are checked.
    pub(super) watcher: u64,
    pub(super) watched: Vec<(usize, Vec<u8>)>,
    pub(super) footprint: Footprint,
}

impl Lock {
    pub(super) fn encode(&self) -> Message {
        let mut message = Message::new(&[b"MESH", b"LOCK", self.manner.word().as_bytes()]);
        message.number(self.watcher).number(self.watched.len());
        for (db, key) in &self.watched {
            message.number(*db).word(key);
        }
        message.word(if self.footprint == Footprint::Everything { b"EVERYTHING" } else { b"KEYS" });
        message.0.extend(self.footprint.keys());
        message
    }

    pub(super) fn parse(args: &mut Args) -> CommandResult<Self> {
        let (manner, watcher) = (Manner::parse(args.bytes()?)?, session(args)?);
        let watched = (0..args.count()?).map(|_| Ok((args.count()?, args.key()?.to_vec())));
        let watched = watched.collect::<CommandResult<_>>()?;
        let footprint = match args.bytes()? {
            b"EVERYTHING" => Footprint::Everything,
            b"KEYS" => Footprint::of(args.rest()),
            _ => return Err(Error::SYNTAX),
        };
        Ok(Lock { manner, watcher, watched, footprint })
    }
}

/// What a step's commands are checked for, and how they are reported.
#[derive(Clone, Copy)]
pub(super) struct Checks {
    /// The commands are treated as lacking these flags.
    pub(super) exempt: Flags,
    /// Whether a full node refuses a command even after the operation has written there.
    pub(super) always_memory: bool,
    /// Whether a script has called them.
    pub(super) in_script: bool,
    /// Whether their keys count as read by that script, for client-side caching.
    pub(super) counts_as_read: bool,
}

impl Checks {
    /// These lie above the flags, where an older node ignores them.
    const ALWAYS_MEMORY: u64 = 1 << 32;
    const IN_SCRIPT: u64 = 1 << 33;
    const COUNTS_AS_READ: u64 = 1 << 34;

    pub(super) fn parse(args: &mut Args) -> CommandResult<Self> {
        let bits = args.count()? as u64;
        let exempt = Flags::from_bits_truncate(bits as u32);
        let [always_memory, in_script, counts_as_read] =
            [Self::ALWAYS_MEMORY, Self::IN_SCRIPT, Self::COUNTS_AS_READ].map(|bit| bits & bit != 0);
        Ok(Checks { exempt, always_memory, in_script, counts_as_read })
    }

    fn bits(self) -> u64 {
        u64::from(self.exempt.bits())
            | (u64::from(self.always_memory) * Self::ALWAYS_MEMORY)
            | (u64::from(self.in_script) * Self::IN_SCRIPT)
            | (u64::from(self.counts_as_read) * Self::COUNTS_AS_READ)
    }
}

/// One part of `MESH STEP now checks (action db argc argument...)...`
#[derive(Clone, Copy)]
pub(super) struct Op<'a> {
    pub(super) action: Action,
    pub(super) db: usize,
    pub(super) argv: Argv<'a>,
}

impl<'a> Op<'a> {
    /// Starts a step that runs at `now_ms`.
    pub(super) fn step(now_ms: u64, checks: Checks) -> Message {
        let mut message = Message::new(&[b"MESH", b"STEP"]);
        message.number(now_ms).number(checks.bits());
        message
    }

    pub(super) fn encode(&self, step: &mut Message) {
        step.word(self.action.word().as_bytes()).number(self.db).number(self.argv.len());
        step.0.extend(self.argv);
    }

    pub(super) fn parse(args: &mut Args<'a>) -> CommandResult<Self> {
        let (action, db, len) = (Action::parse(args.bytes()?)?, args.count()?, args.count()?);
        Ok(Op { action, db, argv: args.take(len)? })
    }
}
