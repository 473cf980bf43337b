//! All the data of a node, and the one way to run a command on it.

use std::cell::{Cell, RefCell};

use slotmesh_core::resp::{Argv, Reply, ReplyBudget};
use slotmesh_core::slot::{Slot, SlotSet};
use slotmesh_host::hash::HashMap;
use slotmesh_store::{Entry, Key, Keyspace, Packing, Reaper};

use crate::{Args, CommandResult, Context, Db, Effects, Handler, UsagePolicy, Wait};

/// The settings that commands obey.
#[derive(Clone, Debug)]
pub struct Rules {
    pub packing: Packing,
    pub usage: UsagePolicy,
    pub max_string_bytes: usize,
    /// `max-combined-reply`; 0 is no limit.
    pub max_reply_bytes: usize,
    /// Whether a replica or the AOF reads the log of [`Effects`]. If not, none is written.
    pub keeps_log: bool,
    /// Whether anyone wants the `new` and `keymiss` events.
    pub reports_lookups: bool,
    /// Slots on their way here or away, whose keys are not to be listed or counted.
    pub hidden: Option<Box<SlotSet>>,
}

impl Rules {
    #[inline]
    pub fn hides(&self, key: &[u8]) -> bool {
        self.hidden.as_ref().is_some_and(|slots| slots.contains(Slot::of(key)))
    }

    /// How many keys a database has outside the hidden slots.
    pub fn visible_len(&self, keyspace: &Keyspace, db: usize) -> usize {
        let hidden = self.hidden.iter().filter(|_| keyspace.len(db) > 0).flat_map(|it| it.iter());
        keyspace.len(db) - hidden.map(|slot| keyspace.slot_len(db, slot)).sum::<usize>()
    }
}

impl Default for Rules {
    fn default() -> Self {
        Rules {
            packing: Packing::default(),
            usage: UsagePolicy::default(),
            max_string_bytes: 512 << 20,
            max_reply_bytes: 64 << 20,
            keeps_log: true,
            reports_lookups: false,
            hidden: None,
        }
    }
}

/// A master's `proto-max-bulk-len` may be above its replica's, or above that of the next start.
const MAX_REPLAYED_STRING_BYTES: usize = 4 << 30;

/// What a command does with a key whose time is past.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpiredKeys {
    /// A master deletes it, and tells its replicas.
    Delete,
    /// A replica, or a master whose writes are paused, hides it from reads.
    Hide,
    /// A command replayed from the master or the AOF sees it, as it did when it first ran.
    Keep,
}

/// The circumstances in which a command runs.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub db: usize,
    pub now_ms: u64,
    pub expired: ExpiredKeys,
    /// Whether an access counts for eviction. `CLIENT NO-TOUCH` turns it off.
    pub touches: bool,
    /// Whether the command comes from the master or the AOF, whose limits it has already met.
    pub is_replay: bool,
    /// A key of the command that the caller has hashed already.
    pub hashed: Option<Key<'a>>,
}

impl Scope<'_> {
    pub fn new(db: usize, now_ms: u64) -> Self {
        Scope {
            db,
            now_ms,
            expired: ExpiredKeys::Delete,
            touches: true,
            is_replay: false,
            hashed: None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Counters {
    pub hits: Cell<u64>,
    pub misses: Cell<u64>,
    pub expired_keys: u64,
    pub expired_fields: u64,
    pub evicted_keys: u64,
}

/// The first state of each key that has been written since [`Dataset::begin_trial`].
pub(crate) type Undo = HashMap<(usize, Vec<u8>), Option<Entry>>;

/// The part of a [`Dataset`] that a [`Db`] changes.
pub(crate) struct State {
    pub(crate) keyspace: Keyspace,
    pub(crate) effects: Effects,
    pub(crate) counters: Counters,
    pub(crate) changes: u64,
    pub(crate) changed_items: u64,
    pub(crate) reaper: Reaper,
    pub(crate) undo: Option<Undo>,
    /// A [`Draft`](crate::Draft) stands in for the keyspace.
    pub(crate) is_drafting: bool,
    /// What reads have come across, to be dealt with when the keyspace is no longer borrowed.
    pub(crate) sightings: RefCell<Vec<(usize, Vec<u8>, Sighting)>>,
}

#[derive(Clone, Copy)]
pub(crate) enum Sighting {
    /// A key whose time is past, or a hash of which up to this many expired fields are to go.
    Expired(usize),
    Missing,
}

pub struct Dataset {
    pub rules: Rules,
    pub(crate) state: State,
    rng: fastrand::Rng,
    /// The counters and the count of changed items when the trial began.
    before_trial: (Counters, u64),
}

impl Dataset {
    pub fn new(databases: usize, seed: u64) -> Self {
        let state = State {
            keyspace: Keyspace::new(databases),
            effects: Effects::default(),
            counters: Counters::default(),
            changes: 0,
            changed_items: 0,
            reaper: Reaper::new(),
            undo: None,
            is_drafting: false,
            sightings: RefCell::default(),
        };
        let rng = fastrand::Rng::with_seed(seed);
        Dataset { rules: Rules::default(), state, rng, before_trial: Default::default() }
    }

    /// Runs a command and adds what it did to the effects. On an error the reply is as it was.
    #[inline]
    pub fn run(
        &mut self,
        handler: Handler,
        mut args: Args,
        scope: Scope,
        reply: &mut Reply,
    ) -> CommandResult<Option<Box<Wait>>> {
        let reply_start = reply.len();
        let mut cx = Context {
            db: Db::new(&mut self.state, &self.rules, scope),
            reply,
            rng: &mut self.rng,
            packing: &self.rules.packing,
            max_string_bytes: match scope.is_replay {
                true => self.rules.max_string_bytes.max(MAX_REPLAYED_STRING_BYTES),
                false => self.rules.max_string_bytes,
            },
            budget: ReplyBudget::new(self.rules.max_reply_bytes),
            now_ms: scope.now_ms,
            wait: None,
        };
        let result = handler(&mut cx, &mut args);
        cx.db.finish(args.argv());
        if result.is_err() {
            cx.reply.truncate(reply_start);
        }
        result.map(|()| cx.wait)
    }

    /// A database for writes that the server makes itself, such as expiry and eviction. They are
    /// replicated only as [`Db::replicate_as`] and those two say.
    pub fn db<'a>(&'a mut self, scope: Scope<'a>) -> Db<'a> {
        Db::new(&mut self.state, &self.rules, scope)
    }

    /// Logs a command that replicas must hear of though it changes no key, such as `PUBLISH`.
    pub fn log(&mut self, db: usize, argv: Argv) {
        if self.rules.keeps_log {
            self.state.effects.log_argv(db, argv);
        }
    }

    /// Counts a change to something that is saved beside the keys, such as a function library.
    pub fn count_change(&mut self) {
        self.state.changes += 1;
        self.state.changed_items += 1;
    }

    #[inline]
    pub fn keyspace(&self) -> &Keyspace {
        &self.state.keyspace
    }

    /// For snapshots and loading. A write made through this has no effects.
    pub fn keyspace_mut(&mut self) -> &mut Keyspace {
        &mut self.state.keyspace
    }

    #[inline]
    pub fn effects(&mut self) -> &mut Effects {
        &mut self.state.effects
    }

    pub fn counters(&self) -> &Counters {
        &self.state.counters
    }

    pub fn reset_counters(&mut self) {
        self.state.counters = Counters::default();
    }

    /// The keys and elements changed since the start, counted as Redis does. Save points are judged
    /// by it. A write may add nothing to it, as the flush of an empty database does.
    pub fn changed_items(&self) -> u64 {
        self.state.changed_items
    }

    /// A number that grows with every write.
    #[inline]
    pub fn changes(&self) -> u64 {
        self.state.changes
    }

    pub fn reaper(&self) -> &Reaper {
        &self.state.reaper
    }

    /// Starts a run of commands that [`Dataset::undo_trial`] can take back. The effects must be
    /// empty, and stay here until the trial ends. Whole databases may not be flushed or swapped.
    pub fn begin_trial(&mut self) {
        self.state.undo = Some(Undo::default());
        self.before_trial = (self.state.counters.clone(), self.state.changed_items);
    }

    /// Whether the effects so far may yet be taken back, in a trial or a draft.
    #[inline]
    pub fn is_provisional(&self) -> bool {
        self.state.undo.is_some() || self.state.is_drafting
    }

    pub fn keep_trial(&mut self) {
        for entry in self.state.undo.take().into_iter().flat_map(Undo::into_values).flatten() {
            self.state.reaper.discard_entry(entry);
        }
    }

    pub fn undo_trial(&mut self) {
        (self.state.counters, self.state.changed_items) = self.before_trial.clone();
        let State { keyspace, reaper, undo, effects, .. } = &mut self.state;
        for ((db, key), before) in undo.take().into_iter().flatten() {
            let key = Key::new(&key);
            let after = match before {
                Some(entry) => keyspace.insert(db, key, entry),
                None => keyspace.remove(db, key),
            };
            after.into_iter().for_each(|entry| reaper.discard_entry(entry));
        }
        effects.clear_changes();
        effects.clear_log();
    }
}
