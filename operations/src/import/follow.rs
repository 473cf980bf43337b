//! Runs an import: copies, catches up, verifies, and follows until it is safe to switch.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use slotmesh_protocol::command::Cmd;
use tokio::sync::watch;

use super::batch::Command;
use super::feed::{Feed, FeedState, RECONNECT_PAUSE, SOURCE_PATIENCE, Unit};
use super::guard::Guard;
use super::identity::Identity;
use super::source::end_of_stream;
use super::target::Target;
use super::{
    Import, ImportPlan, ImportProgress, Imported, Overwrite, Phase, Server, Source, Until, Verify,
    lease, verify,
};
use crate::control::remaining_ms;
use crate::member::Member;
use crate::{Control, Error, Survey};

/// The cluster counts as caught up when it lags the source by no more than this.
const IN_STEP: Duration = Duration::from_secs(1);
/// A source that has had no write for this long is taken to have no writers.
const QUIET: Duration = Duration::from_secs(3);
/// The interval for polling the source's offset and for sending it acknowledgements.
const TICK: Duration = Duration::from_millis(100);
/// From this lag on, the import reports that it has fallen behind.
const BEHIND: Duration = Duration::from_secs(5);
/// A round ends at this many commands. With so many waiting, the source's transactions are taken
/// apart: most of their commands then need no coordinator, which lets the cluster catch up.
const ROUND_COMMANDS: usize = 2048;

impl ImportPlan {
    /// Cancelling ends it at once until the cluster is in step. After that it ends, with success,
    /// as soon as it is safe to switch. What has been written stays in every case.
    pub async fn run(self, control: &Control<ImportProgress>) -> Result<Imported, Error> {
        let ImportPlan { import, survey, guard, identity, keys, .. } = self;
        let mut follower = Follower {
            target: Target::new(&survey),
            guard,
            identity: identity.clone(),
            control,
            feed: None,
            applied: watch::Sender::new(None),
            progress: ImportProgress { keys_total: keys, ..ImportProgress::default() },
            phase_began: Instant::now(),
            last_write: Instant::now(),
            is_following: false,
            must_flush: import.overwrite == Overwrite::Flush,
        };
        if import.verify == Verify::Only {
            let verification = verify::run(&mut follower, &import.source, &survey).await?;
            return Ok(Imported { keys: 0, writes: 0, verification: Some(verification) });
        }
        if let Source::File(_) = import.source {
            follower.feed = Some(Feed::start(import.source.clone(), identity));
            return follower.run(&import, &survey).await;
        }
        lease::take(&survey).await?;
        let feed = Feed::start(import.source.clone(), identity);
        let state = follower.feed.insert(feed).state.clone();
        let applied = follower.applied.subscribe();
        let outcome = tokio::select! {
            outcome = follower.run(&import, &survey) => outcome,
            error = lease::keep(&survey) => Err(error),
            error = acknowledge(state, applied) => Err(error),
        };
        let released = lease::release(&survey).await;
        outcome.and_then(|imported| released.map(|()| imported))
    }
}

async fn acknowledge(feed: Arc<FeedState>, applied: watch::Receiver<Option<u64>>) -> Error {
    loop {
        feed.acknowledge(*applied.borrow());
        tokio::time::sleep(TICK).await;
    }
}

pub(super) struct Follower<'a> {
    pub(super) target: Target,
    pub(super) guard: Guard,
    pub(super) identity: Arc<Identity>,
    pub(super) control: &'a Control<ImportProgress>,
    /// `None` if the import only compares.
    feed: Option<Feed>,
    /// The offset in the stream that the cluster has reached, once it has the snapshot.
    applied: watch::Sender<Option<u64>>,
    pub(super) progress: ImportProgress,
    phase_began: Instant,
    last_write: Instant,
    /// It has been in step, so a cancellation waits until it is safe to switch.
    is_following: bool,
    /// The cluster is to be emptied, once the source has begun to give its data.
    must_flush: bool,
}

impl Follower<'_> {
    async fn run(&mut self, import: &Import, survey: &Survey) -> Result<Imported, Error> {
        self.apply_up_to(0).await?;
        let keys = self.progress.keys_done;
        (self.progress.keys_total, self.last_write) = (keys, Instant::now());
        if let Source::Server(server) = &import.source {
            self.enter(Phase::CatchingUp);
            self.follow(server, Until::CaughtUp).await?;
        }
        let mut verification = None;
        if import.verify == Verify::Also {
            verification = Some(verify::run(self, &import.source, survey).await?);
        }
        if let Source::Server(server) = &import.source
            && verification.as_ref().is_none_or(|it| it.different == 0)
        {
            self.is_following = true;
            self.enter(Phase::InStep);
            self.follow(server, import.until).await?;
        }
        self.target.check_masters().await?;
        Ok(Imported { keys, writes: self.progress.writes, verification })
    }

    /// Each round asks where the source's stream ends, and applies it up to there.
    async fn follow(&mut self, server: &Server, until: Until) -> Result<(), Error> {
        let mut source = self.identity.connect(server).await?;
        loop {
            let (asked, end) = (Instant::now(), self.end_of_stream(server, &mut source).await?);
            loop {
                self.progress.lag_bytes = end.saturating_sub(self.applied().unwrap_or(0));
                self.progress.lag_ms = asked.elapsed().as_millis() as u64;
                if self.progress.lag_bytes == 0 {
                    break;
                }
                if asked.elapsed() > BEHIND {
                    self.enter(Phase::CatchingUp);
                }
                self.apply_some(end).await?;
            }
            self.target.check_masters().await?;
            let is_close = asked.elapsed() < IN_STEP;
            let is_safe = is_close && asked.saturating_duration_since(self.last_write) >= QUIET;
            if self.is_following && is_close {
                self.enter(if is_safe { Phase::SafeToSwitch } else { Phase::InStep });
            }
            match until {
                Until::CaughtUp if is_close => return Ok(()),
                Until::Quiet if is_safe => return Ok(()),
                Until::Told if is_safe && self.control.is_cancelled() => return Ok(()),
                _ => {}
            }
            while asked.elapsed() < TICK {
                self.apply_some(u64::MAX).await?;
            }
        }
    }

    /// Connects again if need be, as the feed does.
    async fn end_of_stream(&mut self, server: &Server, source: &mut Member) -> Result<u64, Error> {
        let started = Instant::now();
        loop {
            match end_of_stream(source).await {
                Ok(end) if Some(end) >= self.applied() => return Ok(end),
                Ok(_) => return Err(source.error("it has restarted, or lost writes").into()),
                Err(error) if started.elapsed() > SOURCE_PATIENCE => return Err(error.into()),
                Err(_) => self.last_write = Instant::now(),
            }
            if self.progress.phase == Phase::SafeToSwitch {
                self.enter(Phase::InStep);
            }
            tokio::time::sleep(RECONNECT_PAUSE).await;
            match self.identity.connect(server).await {
                Ok(member) => *source = member,
                Err(Error::Member(_)) => {}
                Err(stranger) => return Err(stranger),
            }
        }
    }

    fn applied(&self) -> Option<u64> {
        *self.applied.borrow()
    }

    /// Brings the cluster to exactly what the source was at this offset.
    pub(super) async fn apply_up_to(&mut self, offset: u64) -> Result<(), Error> {
        while self.feed.is_some() && self.applied() < Some(offset) {
            self.apply_some(offset).await?;
        }
        Ok(())
    }

    /// Applies what has arrived, or arrives within a tick, but nothing beyond `limit`.
    async fn apply_some(&mut self, limit: u64) -> Result<(), Error> {
        if !self.is_following {
            self.control.check()?;
        }
        let (mut reached, units) = (self.applied(), self.receive(limit).await?);
        if !units.is_empty() && std::mem::take(&mut self.must_flush) {
            let wipe = [Command::new(0, ["FLUSHALL"])?, Command::new(0, ["FUNCTION", "FLUSH"])?];
            self.target.push(wipe.into()).await?;
        }
        let is_backlog = units.iter().map(Unit::weight).sum::<usize>() >= ROUND_COMMANDS;
        for unit in units {
            if reached.is_some() {
                self.note_writes(&unit.commands);
            }
            reached = unit.offset;
            let commands = self.guard.admit(unit.commands)?;
            if is_backlog {
                for command in commands {
                    self.target.push(vec![command]).await?;
                }
            } else {
                self.target.push(commands).await?;
            }
        }
        self.target.flush().await?;
        self.applied.send_replace(reached);
        if let (Phase::Copying, Some(feed)) = (self.progress.phase, &self.feed) {
            self.progress.keys_done = feed.state.keys.load(Relaxed);
        }
        self.report();
        Ok(())
    }

    async fn receive(&mut self, limit: u64) -> Result<Vec<Unit>, Error> {
        let (Some(feed), mut units) = (&mut self.feed, Vec::new()) else { return Ok(Vec::new()) };
        let Ok(first) = tokio::time::timeout(TICK, feed.units.recv()).await else {
            return Ok(units);
        };
        let mut next = Some(first.ok_or(Error::Failed("the source's reader has stopped".into()))?);
        let mut weight = 0;
        while let Some(unit) = next.transpose()? {
            weight += unit.weight();
            let is_last = unit.offset >= Some(limit) || weight >= ROUND_COMMANDS;
            units.push(unit);
            next = if is_last { None } else { feed.units.try_recv().ok() };
        }
        Ok(units)
    }

    /// Deletions alone are no sign of a writer: they are how the source tells of expiry.
    fn note_writes(&mut self, commands: &[Command]) {
        self.progress.writes += commands.len() as u64;
        if commands.iter().any(|it| !matches!(it.spec.id, Cmd::Del | Cmd::Unlink | Cmd::Hdel)) {
            self.last_write = Instant::now();
            if self.progress.phase == Phase::SafeToSwitch {
                self.enter(Phase::InStep);
            }
        }
    }

    pub(super) fn enter(&mut self, phase: Phase) {
        if std::mem::replace(&mut self.progress.phase, phase) != phase {
            (self.progress.keys_done, self.phase_began) = (0, Instant::now());
        }
        self.report();
    }

    pub(super) fn report(&mut self) {
        let (done, total) = (self.progress.keys_done as f64, self.progress.keys_total as f64);
        self.progress.remaining_ms = remaining_ms(self.phase_began.elapsed(), done, total - done);
        self.control.report(&self.progress);
    }
}
