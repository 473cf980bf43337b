//! One try at a job: its locks, its steps, and its commit or abort.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use slotmesh_protocol::command::Flags;
use slotmesh_protocol::link::{SessionHeader, TRY_AGAIN};
use slotmesh_protocol::resp::{Argv, OwnedArgv, Protocol, ReplyBudget, RequestLimits};
use slotmesh_protocol::slot::Slot;

use super::Encoded;
use super::replies::{bulk, is_error, items};
use crate::clients::{self, Interruption};
use crate::dispatch::{Caller, Nesting, Request};
use crate::mesh::barrier;
use crate::mesh::layout::{self, Layout, Shard};
use crate::mesh::locks::Footprint;
use crate::mesh::peers::{self, Answer, Loss, PeerId};
use crate::mesh::port::{Port, Promise};
use crate::mesh::wire::{Action, Checks, Ending, Lock, Manner, Message, Op, Verdict};
use crate::node::Node;
use crate::stats::Transcript;

/// The most that RESP adds to an argument.
const FRAMING_BYTES: usize = 16;

/// Why an attempt cannot go on. With all but the last, nothing has been written.
pub(super) enum Abort {
    /// It needs these keys, and cannot wait for them while it holds others.
    Contended(Footprint),
    /// A client that was blocked earlier has first call on a key.
    Reserved,
    /// A shard kept it waiting for a lock on everything, while that held up other requests.
    Impatient,
    Interrupted(Interruption),
    /// A node turned it down with this error, as for lack of memory.
    Refused(String),
    /// A node cannot be reached, or no longer has the keys.
    Lost(String),
    /// A node does not accept a link from this one, which trying again will not mend.
    Uncoordinated(String),
    Unknown(String),
}

/// Ops for any shards, which are sent as one step to each.
#[derive(Default)]
pub(super) struct Batch {
    ops: Vec<(Shard, Action, usize, OwnedArgv)>,
}

impl Batch {
    pub(super) fn add<'a>(
        &mut self,
        shard: Shard,
        action: Action,
        db: usize,
        argv: impl IntoIterator<Item = &'a [u8]>,
    ) {
        self.ops.push((shard, action, db, argv.into_iter().collect()));
    }
}

pub(super) struct Attempt {
    pub(super) port: Rc<Port>,
    pub(super) layout: Rc<Layout>,
    /// Its `db` follows the `SELECT`s of a transaction or script.
    pub(super) caller: Caller,
    pub(super) protocol: Protocol,
    /// Flags of commands that participants are not to hold against them.
    pub(super) exempt: Flags,
    /// Whether a full shard refuses a command even after the attempt has written there. As in
    /// Redis, it does not for a script's own commands.
    pub(super) always_checks_memory: bool,
    /// How long each shard may take to grant a lock on everything.
    pub(super) patience: Duration,
    /// Whether any of the job's commands can write.
    pub(super) may_write: bool,
    /// Whether one that writes has been run.
    pub(super) has_written: bool,
    /// A step has written past its draft, so an abort no longer takes everything back.
    pub(super) is_irrevocable: bool,
    /// Unix time for all of its commands, once the locks are held.
    pub(super) now_ms: u64,
    /// Whether the command that runs now is a script's call that only reads.
    pub(super) is_script_read: bool,
    /// What it has run, if a proxy is monitoring.
    pub(super) transcript: Option<Transcript>,
    /// A fresh one, to copy.
    pub(super) budget: ReplyBudget,
    session: u64,
    /// The link on which each shard was asked for a lock.
    links: BTreeMap<Shard, PeerId>,
    held: Footprint,
    ends_watches: bool,
    /// A node closes a link on which a message exceeds these.
    limits: RequestLimits,
}

impl Attempt {
    pub(super) async fn begin(port: &Rc<Port>, caller: Caller, protocol: Protocol) -> Self {
        let ask = |node: &mut Node| {
            let budget = ReplyBudget::new(node.settings.max_combined_reply);
            (layout::current(node), node.mesh.new_session(), clients::request_limits(node), budget)
        };
        let (layout, session, limits, budget) = port.ask(ask).await;
        Attempt {
            port: Rc::clone(port),
            layout,
            caller,
            protocol,
            exempt: Flags::empty(),
            always_checks_memory: true,
            patience: barrier::FIRST_PATIENCE,
            may_write: true,
            has_written: false,
            is_irrevocable: false,
            now_ms: 0,
            is_script_read: false,
            transcript: None,
            budget,
            session,
            links: BTreeMap::new(),
            held: Footprint::of([]),
            ends_watches: false,
            limits,
        }
    }

    pub(super) fn check_not_interrupted(&self) -> Result<(), Abort> {
        self.port.interruption.get().map_or(Ok(()), |how| Err(Abort::Interrupted(how)))
    }

    pub(super) fn record(&mut self, request: Request) {
        self.transcript.iter_mut().for_each(|transcript| transcript.record(&self.caller, request));
    }

    pub(super) fn shard_of(&self, key: &[u8]) -> Result<Shard, Abort> {
        self.owner(Slot::of(key))
    }

    pub(super) fn owner(&self, slot: Slot) -> Result<Shard, Abort> {
        self.layout.owner(slot).ok_or_else(|| Abort::Lost(format!("slot {slot} is not served")))
    }

    /// Takes the first locks, in order, and checks the watched keys under them.
    pub(super) async fn lock(
        &mut self,
        wanted: &Footprint,
        manner: Manner,
        watched: &[(usize, &[u8])],
    ) -> Result<Verdict, Abort> {
        let mut locks = self.divide(wanted, manner)?;
        for (db, key) in watched {
            let lock = locks.get_mut(&self.shard_of(key)?);
            lock.into_iter().for_each(|lock| lock.watched.push((*db, key.to_vec())));
        }
        self.ends_watches = !watched.is_empty();
        let mut outcome = Verdict::Held;
        if *wanted == Footprint::Everything {
            self.drain().await?;
        }
        for (shard, lock) in locks {
            let answer = self.ask_for(shard, &lock).await?;
            let answer = match wanted {
                Footprint::Everything => self.within_patience(shard, answer).await?,
                Footprint::Keys(_) => answer.await,
            };
            match verdict(answer)? {
                Verdict::Held => {}
                Verdict::Changed => outcome = Verdict::Changed,
                Verdict::Reserved => return Err(Abort::Reserved),
                Verdict::Contended => return Err(Abort::Contended(wanted.clone())),
            }
        }
        self.held = wanted.clone();
        self.now_ms = self.port.ask(|node| node.clock.unix_ms()).await;
        Ok(outcome)
    }

    /// Waits, holding nothing, until every master answers and has finished the operations that it
    /// has now. [`barrier`] explains why.
    async fn drain(&mut self) -> Result<(), Abort> {
        let mut answers = Vec::new();
        for (shard, lock) in self.divide(&Footprint::Everything, Manner::Drain)? {
            answers.push(self.ask_for(shard, &lock).await?);
        }
        for answer in answers {
            match accepted(answer.await) {
                // An older node does not know the word, but has shown that it is alive.
                Err(Abort::Refused(error)) if error.starts_with("ERR ") => {}
                other => drop(other?),
            }
        }
        Ok(())
    }

    /// Waits for the answer to a lock, and withdraws the request if that takes too long.
    async fn within_patience(
        &self,
        shard: Shard,
        answer: Promise<Answer>,
    ) -> Result<Answer, Abort> {
        let now = self.port.ask(|node| node.clock.read()).await;
        let alarm = self.port.sleep_until(now + self.patience);
        let answer = poll_fn(|_| match answer.try_take() {
            None if alarm.try_take().is_none() => Poll::Pending,
            answer => Poll::Ready(answer),
        });
        answer.await.ok_or_else(|| {
            let mut cancel = Message::new(&[b"MESH", b"CANCEL"]);
            cancel.number(self.session).word(b"GONE");
            send(&self.port, self.links[&shard], SessionHeader::default(), cancel);
            Abort::Impatient
        })
    }

    /// Adds to the locks, without waiting.
    pub(super) async fn reach(&mut self, more: Footprint) -> Result<(), Abort> {
        if self.held == Footprint::Everything {
            return Ok(());
        }
        if more == Footprint::Everything {
            return Err(Abort::Contended(more));
        }
        let new = Footprint::of(more.keys().filter(|key| !self.held.covers(key)));
        let locks = self.divide(&new, Manner::Try)?;
        self.held.add(new);
        self.try_locks(locks).await
    }

    async fn try_locks(&mut self, locks: BTreeMap<Shard, Lock>) -> Result<(), Abort> {
        let mut answers = Vec::new();
        for (shard, lock) in locks {
            answers.push(self.ask_for(shard, &lock).await?);
        }
        for answer in answers {
            if verdict(answer.await)? != Verdict::Held {
                return Err(Abort::Contended(self.held.clone()));
            }
        }
        Ok(())
    }

    fn divide(
        &self,
        footprint: &Footprint,
        manner: Manner,
    ) -> Result<BTreeMap<Shard, Lock>, Abort> {
        let mut locks = BTreeMap::new();
        if *footprint == Footprint::Everything {
            let everything = |shard| (shard, self.new_lock(manner, Footprint::Everything));
            locks.extend(self.layout.shards().map(everything));
        }
        for key in footprint.keys() {
            let empty = || self.new_lock(manner, Footprint::of([]));
            locks
                .entry(self.shard_of(key)?)
                .or_insert_with(empty)
                .footprint
                .add(Footprint::of([key]));
        }
        Ok(locks)
    }

    fn new_lock(&self, manner: Manner, footprint: Footprint) -> Lock {
        Lock { manner, watcher: self.caller.session(), watched: Vec::new(), footprint }
    }

    async fn ask_for(&mut self, shard: Shard, lock: &Lock) -> Result<Promise<Answer>, Abort> {
        if !self.links.contains_key(&shard) {
            let master = self.layout.master(shard);
            let link = self.port.ask(move |node| peers::connect(node, master)).await;
            self.links.insert(shard, link.map_err(Abort::Lost)?);
        }
        let message = lock.encode();
        self.check_size(&message)?;
        Ok(self.send(self.links[&shard], message))
    }

    fn check_size(&self, message: &Message) -> Result<(), Abort> {
        let words = message.0.argv();
        let limit = if words.iter().any(|word| word.len() > self.limits.max_bulk_bytes) {
            "proto-max-bulk-len"
        } else if message.0.byte_len() + words.len() * FRAMING_BYTES > self.limits.max_request_bytes
        {
            "client-query-buffer-limit"
        } else {
            return Ok(());
        };
        Err(Abort::Refused(format!("ERR what must be sent between shards exceeds {limit}")))
    }

    /// The link to a shard on which this attempt holds locks.
    pub(super) fn link(&self, shard: Shard) -> Option<PeerId> {
        self.links.get(&shard).copied()
    }

    fn send(&self, link: PeerId, message: Message) -> Promise<Answer> {
        let header = SessionHeader {
            session: self.session,
            db: self.caller.db as u16,
            protocol: self.protocol,
        };
        send(&self.port, link, header, message)
    }

    /// Runs a batch on all its shards at once, and gives each op's result in order.
    pub(super) async fn step(&mut self, batch: Batch) -> Result<Vec<Option<Vec<u8>>>, Abort> {
        // What cannot be taken back goes on when memory is short, as a script does in Redis.
        let exempt = if self.is_irrevocable { self.exempt | Flags::DENYOOM } else { self.exempt };
        let checks = Checks {
            exempt,
            always_memory: self.always_checks_memory,
            in_script: self.caller.nesting == Nesting::Script,
            counts_as_read: self.is_script_read,
        };
        let mut steps = BTreeMap::<Shard, (Message, Vec<usize>)>::new();
        for (index, (shard, action, db, argv)) in batch.ops.iter().enumerate() {
            let new = || (Op::step(self.now_ms, checks), Vec::new());
            let (message, indices) = steps.entry(*shard).or_insert_with(new);
            Op { action: *action, db: *db, argv: argv.argv() }.encode(message);
            indices.push(index);
        }
        steps.values().try_for_each(|(message, _)| self.check_size(message))?;
        // A shard that is only published to has no key to lock, but needs a hold all the same.
        let strangers = steps.keys().filter(|shard| !self.links.contains_key(shard));
        let holds = strangers.map(|shard| (*shard, self.new_lock(Manner::Try, Footprint::of([]))));
        self.try_locks(holds.collect()).await?;

        let send = |(shard, (message, indices))| (self.send(self.links[&shard], message), indices);
        let mut results = vec![None; batch.ops.len()];
        for (answer, indices) in Vec::from_iter(steps.into_iter().map(send)) {
            let reply = accepted(answer.await)?;
            for (index, item) in indices.into_iter().zip(items(&reply)) {
                results[index] = bulk(item).map(<[u8]>::to_vec);
            }
        }
        Ok(results)
    }

    /// Runs a batch of commands, and gives their replies.
    pub(super) async fn replies(&mut self, batch: Batch) -> Result<Vec<Encoded>, Abort> {
        let replies: Option<_> = self.step(batch).await?.into_iter().collect();
        replies.ok_or_else(|| Abort::Lost("a shard left a command unanswered".into()))
    }

    /// Runs commands that each have their first argument as their only key.
    pub(super) async fn on_keys(
        &mut self,
        action: Action,
        commands: &[&[&[u8]]],
    ) -> Result<Vec<Encoded>, Abort> {
        let mut batch = Batch::default();
        for words in commands {
            batch.add(self.shard_of(words[1])?, action, self.caller.db, words.iter().copied());
        }
        self.replies(batch).await
    }

    pub(super) async fn run_at(&mut self, shard: Shard, argv: Argv<'_>) -> Result<Encoded, Abort> {
        let mut batch = Batch::default();
        batch.add(shard, Action::Run, self.caller.db, argv);
        Ok(self.replies(batch).await?.concat())
    }

    /// Commits if the work has succeeded, and in any case frees the locks.
    pub(super) async fn end<T>(self, outcome: Result<T, Abort>) -> Result<T, Abort> {
        let links = Vec::from_iter(self.links.values().copied());
        let all_open =
            self.port.ask(move |node| links.iter().all(|it| node.mesh.peers.is_open(*it)));
        let abort = match (outcome, all_open.await) {
            (Ok(result), true) => return self.commit().await.map(|()| result),
            (Ok(_), false) => Abort::Lost("the link to a shard has closed".into()),
            (Err(abort), _) => abort,
        };
        let unlock = self.unlock(Ending::Abort, matches!(abort, Abort::Refused(_)));
        self.links.values().for_each(|link| drop(self.send(*link, unlock.clone())));
        Err(match abort {
            Abort::Lost(cause) | Abort::Uncoordinated(cause) | Abort::Refused(cause)
                if self.is_irrevocable =>
            {
                Abort::Unknown(cause)
            }
            abort => abort,
        })
    }

    /// This node commits last, so that it is not quiet, and does not stop, before the others have.
    /// Once one has been told to commit there is only forward, whatever becomes of the rest.
    async fn commit(&self) -> Result<(), Abort> {
        let (unlock, mut failure) = (self.unlock(Ending::Commit, true), None);
        for is_own_turn in [false, true] {
            let links =
                self.links.iter().filter(|(shard, _)| self.layout.is_me(**shard) == is_own_turn);
            for answer in Vec::from_iter(links.map(|(_, link)| self.send(*link, unlock.clone()))) {
                if let Err(
                    Abort::Lost(cause) | Abort::Uncoordinated(cause) | Abort::Refused(cause),
                ) = accepted(answer.await)
                {
                    failure = Some(if self.may_write {
                        Abort::Unknown(cause)
                    } else {
                        Abort::Lost(cause)
                    });
                }
            }
        }
        failure.map_or(Ok(()), Err)
    }

    fn unlock(&self, ending: Ending, is_final: bool) -> Message {
        let mut message = Message::new(&[b"MESH", b"UNLOCK", ending.word().as_bytes()]);
        if is_final && self.ends_watches {
            message.number(self.caller.session());
        }
        message
    }
}

pub(super) fn send(
    port: &Port,
    link: PeerId,
    header: SessionHeader,
    message: Message,
) -> Promise<Answer> {
    let (promise, resolver) = port.promise();
    port.leave(move |node| peers::send(node, link, header, message.0.argv(), Some(resolver)));
    promise
}

/// A participant's reply, unless it says that the attempt cannot go on.
pub(super) fn accepted(answer: Answer) -> Result<Encoded, Abort> {
    const PASSING: [&str; 5] = ["LOADING ", "READONLY ", "MOVED ", "CLUSTERDOWN ", "UNBLOCKED "];
    let reply = answer.map_err(|loss| match loss {
        Loss::Broken(cause) => Abort::Lost(cause),
        Loss::Refused(cause) => Abort::Uncoordinated(cause),
    })?;
    if !is_error(&reply) {
        return Ok(reply);
    }
    let error = String::from_utf8_lossy(reply[1..].trim_ascii_end());
    Err(match error.strip_prefix(TRY_AGAIN) {
        Some(cause) => Abort::Lost(cause.into()),
        None if PASSING.iter().any(|code| error.starts_with(code)) => Abort::Lost(error.into()),
        None => Abort::Refused(error.into()),
    })
}

fn verdict(answer: Answer) -> Result<Verdict, Abort> {
    let reply = accepted(answer)?;
    Verdict::parse(reply[1..].trim_ascii_end())
        .map_err(|_| Abort::Lost("a shard answered a lock oddly".into()))
}
