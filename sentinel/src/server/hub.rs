//! Passes inputs to the logic, saves its state, and carries out its effects, in that order.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use slotmesh_config::SentinelSettings;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::tls::Tls;
use tokio::sync::{Notify, Semaphore};

use super::Error;
use super::access::Users;
use super::links::{self, Connection};
use super::subscriptions::Subscribers;
use super::traffic::Traffic;
use crate::{Effect, LinkId, Millis, Sentinel};

/// How often a save that failed is tried again, unless a command needs it sooner.
const SAVE_RETRY_MS: Millis = 1_000;
/// Events that are logged as warnings, and counted from zero so that the first shows as an increase.
const ALARMS: [&str; 4] = ["+sdown", "+odown", "+tilt", "+switch-master"];

pub(super) struct Hub {
    pub settings: SentinelSettings,
    pub users: Users,
    pub tls: Option<Tls>,
    /// A permit for each client that may yet connect.
    pub vacancies: Arc<Semaphore>,
    pub shutdown: Notify,
    started: Instant,
    inner: Mutex<Inner>,
}

pub(super) struct Inner {
    pub sentinel: Sentinel,
    pub subscribers: Subscribers,
    pub event_counts: BTreeMap<&'static str, u64>,
    pub traffic: Traffic,
    /// When and why the state could not be saved, for as long as that lasts.
    pub save_failure: Option<(Millis, String)>,
    links: BTreeMap<LinkId, Connection>,
}

impl Hub {
    pub fn start(settings: SentinelSettings) -> Result<Arc<Self>, Error> {
        let users = Users::new(&settings)?;
        let tls = Tls::load_among(settings.tls(), settings.tls_peers())?;
        let seed = getrandom::u64().map_err(|cause| std::io::Error::other(cause.to_string()))?;
        let mut sentinel = Sentinel::new(
            &settings.state,
            settings.own_port(),
            settings.requirepass.clone(),
            seed,
            0,
        );
        if let Some(state) = sentinel.unsaved_state() {
            let file = &settings.file;
            file.save(&state).map_err(|cause| Error::Save(file.path().into(), cause))?;
            sentinel.saved();
        }
        tracing::info!("this sentinel's ID is {}", sentinel.id());
        let inner = Inner {
            sentinel,
            subscribers: Subscribers::default(),
            event_counts: ALARMS.into_iter().map(|channel| (channel, 0)).collect(),
            traffic: Traffic::default(),
            save_failure: None,
            links: BTreeMap::new(),
        };
        Ok(Arc::new(Self {
            users,
            tls,
            vacancies: Arc::new(Semaphore::new(settings.maxclients)),
            shutdown: Notify::new(),
            started: Instant::now(),
            inner: Mutex::new(inner),
            settings,
        }))
    }

    pub fn now(&self) -> Millis {
        self.started.elapsed().as_millis() as Millis
    }

    pub fn clients(&self) -> usize {
        self.settings.maxclients - self.vacancies.available_permits()
    }

    pub fn lock(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn input<T>(self: &Arc<Self>, input: impl FnOnce(&mut Sentinel, Millis) -> T) -> T {
        let mut inner = self.lock();
        let outcome = input(&mut inner.sentinel, self.now());
        self.settle(&mut inner, false);
        outcome
    }

    /// Runs a subcommand of `SENTINEL`. A vote or a change that is not on disk is not confirmed.
    pub fn command(self: &Arc<Self>, subcommand: &str, args: &[&str]) -> Value {
        let mut inner = self.lock();
        let answer = inner.sentinel.command(self.now(), subcommand, args);
        self.settle(&mut inner, answer.needs_disk);
        match inner.save_failure.as_ref().filter(|_| answer.needs_disk) {
            Some((_, cause)) => Value::Error(format!("ERR Failed to save config file: {cause}")),
            None => answer.reply,
        }
    }

    fn settle(self: &Arc<Self>, inner: &mut Inner, needs_disk: bool) {
        let may_retry = |(at, _): &(Millis, String)| needs_disk || self.now() >= at + SAVE_RETRY_MS;
        if inner.save_failure.as_ref().is_none_or(may_retry) {
            self.save(inner);
        }
        inner.sentinel.take_effects().into_iter().for_each(|effect| self.carry_out(inner, effect));
    }

    /// This blocks the runtime on purpose, so that no reply or effect goes out before the state is
    /// on disk.
    fn save(&self, inner: &mut Inner) {
        let Some(state) = inner.sentinel.unsaved_state() else { return };
        let failure = self.settings.file.save(&state).err().map(|cause| cause.to_string());
        let path = self.settings.file.path().display();
        match (&failure, &inner.save_failure) {
            (Some(cause), None) => tracing::warn!("cannot write {path}, so cannot vote: {cause}"),
            (None, Some(_)) => tracing::info!("{path} can be written again"),
            _ => {}
        }
        if failure.is_none() {
            inner.sentinel.saved();
        }
        inner.save_failure = failure.map(|cause| (self.now(), cause));
    }

    fn carry_out(self: &Arc<Self>, inner: &mut Inner, effect: Effect) {
        match effect {
            Effect::Connect(id, to) => {
                inner.links.insert(id, Connection::open(self.clone(), id, to));
            }
            Effect::Send(id, words) => {
                if let Some(link) = inner.links.get(&id) {
                    link.send(words);
                }
            }
            Effect::Close(id) => drop(inner.links.remove(&id)),
            Effect::Resolve(host) => drop(tokio::spawn(links::resolve(self.clone(), host))),
            Effect::Event { channel, text } => {
                if ALARMS.contains(&channel) || channel.starts_with("-failover") {
                    tracing::warn!("{channel} {}", text.escape_debug());
                } else {
                    tracing::info!("{channel} {}", text.escape_debug());
                }
                *inner.event_counts.entry(channel).or_default() += 1;
                inner.subscribers.publish(channel, &text);
            }
            Effect::Warning(text) => tracing::warn!("{text}"),
        }
    }
}
