//! Sentinels and data servers on a network that delays and partitions, in virtual time.
//!
//! Hosts are numbered: first the data servers, of which 0 starts as the master, then the sentinels.
//! The rules of elections are checked at every step.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use slotmesh_config::{MasterAddress, MasterOptions, SentinelState, WatchedMaster};
use slotmesh_protocol::resp::Value;
use slotmesh_sentinel::{Effect, LinkId, Sentinel, TICK_MS};

use crate::data::Data;

pub const PORT: u16 = 6379;
pub const SERVERS: usize = 4;
pub const DOWN_AFTER_MS: u64 = 1_000;
pub const FAILOVER_TIMEOUT_MS: u64 = 5_000;

pub fn ip_of(host: usize) -> IpAddr {
    [10, 0, 0, host as u8].into()
}

pub fn host_at(ip: IpAddr) -> usize {
    let IpAddr::V4(ip) = ip else { panic!("no host has {ip}") };
    ip.octets()[3].into()
}

pub struct Watcher {
    pub logic: Sentinel,
    pub disk: SentinelState,
    pub is_disk_full: bool,
    pub frozen_until: u64,
    /// The epoch of its last vote.
    voted_in: u64,
}

enum Packet {
    Open,
    Request(Vec<String>),
    Opened,
    Reply(Value),
    Reset,
}

/// A connection. Like TCP, it keeps order and holds packets through a partition.
struct Wire {
    to: usize,
    outward: VecDeque<(u64, Packet)>,
    back: VecDeque<(u64, Packet)>,
    is_subscribed: bool,
    /// The commands since `MULTI`.
    transaction: Option<Vec<Vec<String>>>,
}

pub struct World {
    pub now: u64,
    pub rng: fastrand::Rng,
    pub servers: Vec<Data>,
    pub watchers: BTreeMap<usize, Watcher>,
    pub is_up: Vec<bool>,
    /// Hosts on one side can talk.
    pub side: Vec<u8>,
    pub max_delay_ms: u64,
    /// The time, the sentinel, the channel and the text.
    pub events: Vec<(u64, usize, &'static str, String)>,
    wires: BTreeMap<(usize, LinkId), Wire>,
    /// By epoch and voter, the votes that were sent.
    votes: BTreeMap<(u64, usize), String>,
    leaders: BTreeMap<u64, usize>,
    seed: u64,
}

impl World {
    /// A group whose sentinels have found each other and the replicas.
    pub fn settled(seed: u64, sentinels: usize, quorum: usize) -> World {
        let options = MasterOptions {
            quorum,
            down_after_milliseconds: DOWN_AFTER_MS,
            failover_timeout: FAILOVER_TIMEOUT_MS,
            ..MasterOptions::default()
        };
        let address = MasterAddress { host: ip_of(0).to_string(), port: PORT };
        let masters = vec![WatchedMaster::new("m", address, options)];
        let disk = SentinelState { masters, ..SentinelState::default() };
        let mut rng = fastrand::Rng::with_seed(seed);
        let watcher = |host| {
            let logic = Sentinel::new(&disk, PORT, None, rng.u64(..), 0);
            (
                host,
                Watcher {
                    logic,
                    disk: disk.clone(),
                    is_disk_full: false,
                    frozen_until: 0,
                    voted_in: 0,
                },
            )
        };
        let mut world = World {
            now: 0,
            watchers: (SERVERS..SERVERS + sentinels).map(watcher).collect(),
            rng,
            servers: (0..SERVERS).map(|it| Data::new((it > 0).then_some(0), it as u64)).collect(),
            is_up: vec![true; SERVERS + sentinels],
            side: vec![0; SERVERS + sentinels],
            max_delay_ms: 20,
            events: Vec::new(),
            wires: BTreeMap::new(),
            votes: BTreeMap::new(),
            leaders: BTreeMap::new(),
            seed,
        };
        world.run_until("discovery", 10_000, |world| {
            let mut known = world.watchers.values().map(|it| &it.disk.masters[0]);
            known.all(|it| (it.replicas.len(), it.sentinels.len()) == (SERVERS - 1, sentinels - 1))
        });
        world.run(1_500);
        world
    }

    pub fn run(&mut self, span: u64) {
        (0..span / TICK_MS).for_each(|_| self.step());
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, limit: u64, is_done: impl Fn(&World) -> bool) {
        let deadline = self.now + limit;
        while !is_done(self) {
            assert!(self.now < deadline, "seed {}: no {what}\n{:#?}", self.seed, self.story());
            self.step();
        }
    }

    fn story(&self) -> Vec<String> {
        self.events.iter().rev().take(80).rev().map(|event| format!("{event:?}")).collect()
    }

    pub fn count(&self, channel: &str) -> usize {
        self.events.iter().filter(|event| event.2 == channel).count()
    }

    /// The master that all running sentinels name, if it is one and all running servers follow it.
    pub fn agreed_master(&self) -> Option<usize> {
        let running = self.watchers.iter().filter(|(host, _)| self.is_up[**host]);
        let mut named = running.map(|(_, it)| it.logic.summaries().next().unwrap().address.host);
        let first = named.next()?;
        let master = host_at(first.parse().unwrap());
        let is_in_place =
            |host: usize| self.servers[host].master == (host != master).then_some(master);
        let is_agreed = named.all(|other| other == first)
            && self.is_up[master]
            && (0..SERVERS).filter(|host| self.is_up[*host]).all(is_in_place);
        is_agreed.then_some(master)
    }

    pub fn crash(&mut self, host: usize) {
        self.is_up[host] = false;
        self.wires.retain(|(from, _), _| *from != host);
        for wire in self.wires.values_mut().filter(|wire| wire.to == host) {
            wire.outward.clear();
            wire.back.push_back((self.now, Packet::Reset));
        }
    }

    /// Starts a host that has crashed. A sentinel has only what it had saved.
    pub fn restart(&mut self, host: usize) {
        if std::mem::replace(&mut self.is_up[host], true) {
            return;
        }
        match self.watchers.get_mut(&host) {
            Some(it) => it.logic = Sentinel::new(&it.disk, PORT, None, self.rng.u64(..), self.now),
            None => self.servers[host].run_id += 100,
        }
    }

    fn step(&mut self) {
        self.now += TICK_MS;
        self.replicate();
        for host in SERVERS..self.is_up.len() {
            if self.is_up[host] && !self.is_frozen(host) {
                self.input(host, |logic, now| logic.tick(now));
            }
        }
        let busy =
            self.wires.iter().filter(|(_, it)| !it.outward.is_empty() || !it.back.is_empty());
        let mut keys = Vec::from_iter(busy.map(|(key, _)| *key));
        self.rng.shuffle(&mut keys);
        for key in keys {
            while let Some((to, packet)) = self.next_packet(key) {
                self.deliver(key, to, packet);
            }
        }
    }

    fn is_frozen(&self, host: usize) -> bool {
        self.watchers.get(&host).is_some_and(|it| self.now < it.frozen_until)
    }

    fn replicate(&mut self) {
        self.servers.iter_mut().for_each(|server| server.replicas.clear());
        for host in (0..SERVERS).filter(|host| self.is_up[*host]) {
            match self.servers[host].master {
                None => self.servers[host].offset += 1,
                Some(master)
                    if self.is_up[master]
                        && self.side[master] == self.side[host]
                        && self.now >= self.servers[host].syncing_until =>
                {
                    self.servers[master].replicas.push(host);
                    self.servers[host].offset = self.servers[master].offset;
                    self.servers[host].link_down_since = None;
                }
                Some(_) => _ = self.servers[host].link_down_since.get_or_insert(self.now),
            }
        }
    }

    fn next_packet(&mut self, key: (usize, LinkId)) -> Option<(usize, Packet)> {
        let to = self.wires.get(&key)?.to;
        if self.side[key.0] != self.side[to] || self.is_frozen(key.0) || self.is_frozen(to) {
            return None;
        }
        let wire = self.wires.get_mut(&key)?;
        let is_due = |packet: &mut (u64, Packet)| packet.0 <= self.now;
        let (_, packet) =
            wire.outward.pop_front_if(is_due).or_else(|| wire.back.pop_front_if(is_due))?;
        Some((to, packet))
    }

    fn deliver(&mut self, key @ (from, link): (usize, LinkId), to: usize, packet: Packet) {
        let answer = match packet {
            Packet::Open | Packet::Request(_) if !self.is_up[to] => Packet::Reset,
            Packet::Open => Packet::Opened,
            Packet::Request(words) => Packet::Reply(self.serve(
                key,
                to,
                &Vec::from_iter(words.iter().map(String::as_str)),
            )),
            Packet::Opened => {
                return self.input(from, |it, now| it.connected(now, link, ip_of(from)));
            }
            Packet::Reply(value) => {
                return self.input(from, |it, now| it.received(now, link, &value));
            }
            Packet::Reset => return self.input(from, |it, now| it.closed(now, link)),
        };
        let arrival = self.arrival();
        self.wires.get_mut(&key).into_iter().zip([answer]).for_each(|(wire, answer)| {
            wire.back.push_back((arrival, answer));
        });
    }

    fn arrival(&mut self) -> u64 {
        self.now + self.rng.u64(..=self.max_delay_ms)
    }

    fn serve(&mut self, key: (usize, LinkId), host: usize, words: &[&str]) -> Value {
        let transaction = &mut self.wires.get_mut(&key).unwrap().transaction;
        match (host < SERVERS, words) {
            (true, ["MULTI"]) => *transaction = Some(Vec::new()),
            (true, ["EXEC"]) => {
                return self.servers[host].execute(&transaction.take().unwrap(), self.now);
            }
            (true, _) if transaction.is_some() => {
                transaction.as_mut().unwrap().push(words.iter().map(|it| (*it).into()).collect());
            }
            (true, ["SUBSCRIBE", _]) => self.wires.get_mut(&key).unwrap().is_subscribed = true,
            (true, ["PUBLISH", channel, text]) => {
                let message = ["message", channel, text].map(|it| Value::Bulk(it.into())).to_vec();
                for wire in self.wires.values_mut().filter(|it| it.to == host && it.is_subscribed) {
                    wire.back.push_back((self.now, Packet::Reply(Value::Array(message.clone()))));
                }
            }
            (true, _) => return self.servers[host].answer(words, self.now),
            (false, ["PUBLISH", channel, text]) => {
                return self.input(host, |logic, now| logic.publish(now, channel, text));
            }
            (false, ["SENTINEL", subcommand, args @ ..]) => {
                return self.command(host, subcommand, args);
            }
            (false, _) => {}
        }
        Value::Status("PONG".into())
    }

    pub fn command(&mut self, host: usize, subcommand: &str, args: &[&str]) -> Value {
        let answer = self.input(host, |logic, now| logic.command(now, subcommand, args));
        if answer.needs_disk && self.watchers[&host].logic.unsaved_state().is_some() {
            return Value::Error("ERR the disk is full".into());
        }
        if let Some([_, leader, Value::Integer(epoch)]) = answer.reply.as_array()
            && let Some(leader) = leader.as_str().filter(|leader| *leader != "*")
        {
            self.record_vote(host, *epoch as u64, leader);
        }
        answer.reply
    }

    fn record_vote(&mut self, voter: usize, epoch: u64, leader: &str) {
        let saved = self.watchers[&voter].disk.masters[0].leader_epoch;
        assert!(saved >= epoch, "seed {}: a vote counted before it was on disk", self.seed);
        let first = self.votes.entry((epoch, voter)).or_insert_with(|| leader.into());
        assert_eq!(first, leader, "seed {}: {voter} voted twice in epoch {epoch}", self.seed);
    }

    fn record_leader(&mut self, host: usize) {
        let (epoch, id) =
            (self.watchers[&host].voted_in, self.watchers[&host].logic.id().to_string());
        self.record_vote(host, epoch, &id);
        let votes =
            self.votes.iter().filter(|(key, leader)| key.0 == epoch && **leader == id).count();
        assert!(votes > self.watchers.len() / 2, "seed {}: a leader with {votes} votes", self.seed);
        let rival = self.leaders.insert(epoch, host);
        assert_eq!(rival, None, "seed {}: two leaders in epoch {epoch}", self.seed);
    }

    fn input<T>(&mut self, host: usize, input: impl FnOnce(&mut Sentinel, u64) -> T) -> T {
        let watcher = self.watchers.get_mut(&host).unwrap();
        let outcome = input(&mut watcher.logic, self.now);
        if let Some(state) = watcher.logic.unsaved_state().filter(|_| !watcher.is_disk_full) {
            watcher.disk = state;
            watcher.logic.saved();
        }
        watcher.logic.take_effects().into_iter().for_each(|effect| self.carry_out(host, effect));
        outcome
    }

    fn carry_out(&mut self, host: usize, effect: Effect) {
        let arrival = self.arrival();
        match effect {
            Effect::Connect(link, to) => {
                let (to, outward) = (host_at(to.ip()), [(arrival, Packet::Open)].into());
                let wire = Wire {
                    to,
                    outward,
                    back: VecDeque::new(),
                    is_subscribed: false,
                    transaction: None,
                };
                self.wires.insert((host, link), wire);
            }
            Effect::Send(link, words) => {
                let wire = self.wires.get_mut(&(host, link)).expect("a link that is open");
                wire.outward.push_back((arrival, Packet::Request(words)));
            }
            Effect::Close(link) => drop(self.wires.remove(&(host, link))),
            Effect::Event { channel, text } => {
                if channel == "+vote-for-leader" {
                    let epoch = text.rsplit(' ').next().unwrap().parse().unwrap();
                    self.watchers.get_mut(&host).unwrap().voted_in = epoch;
                } else if channel == "+elected-leader" {
                    self.record_leader(host);
                }
                self.events.push((self.now, host, channel, text));
            }
            Effect::Warning(text) if text.contains("could not apply a write") => {}
            Effect::Resolve(_) | Effect::Warning(_) => panic!("unexpected {effect:?}"),
        }
    }
}
