//! What all the watched groups share: the time, the epoch, names, and the effects so far.

use std::net::SocketAddr;

use slotmesh_config::SentinelOptions;
use slotmesh_protocol::topology::{Address, Epoch, NodeId};

use crate::effect::{Effect, Millis};
use crate::names::Names;

pub(crate) struct Context {
    pub id: NodeId,
    pub port: u16,
    /// This sentinel's own password, which it also gives to its peers unless told another.
    pub password: Option<String>,
    pub options: SentinelOptions,
    pub current_epoch: Epoch,
    pub now: Millis,
    /// When this process last stalled, while it is in TILT mode and does not trust its own timers.
    pub tilt_since: Option<Millis>,
    pub names: Names,
    pub rng: fastrand::Rng,
    pub effects: Vec<Effect>,
    /// Whether the state has changed since it was last on disk.
    pub unsaved: bool,
    pub last_serial: u64,
}

impl Context {
    pub fn since(&self, moment: Millis) -> Millis {
        self.now.saturating_sub(moment)
    }

    /// Whether something last done at `last`, if ever, is to be done again.
    pub fn is_due(&self, last: Option<Millis>, period: Millis) -> bool {
        last.is_none_or(|last| self.since(last) >= period)
    }

    pub fn is_tilted(&self) -> bool {
        self.tilt_since.is_some()
    }

    pub fn serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    pub fn event(&mut self, channel: &'static str, text: impl Into<String>) {
        self.effects.push(Effect::Event { channel, text: text.into() });
    }

    pub fn learn_epoch(&mut self, epoch: Epoch) {
        if epoch > self.current_epoch {
            (self.current_epoch, self.unsaved) = (epoch, true);
            self.event("+new-epoch", epoch.to_string());
        }
    }

    pub fn new_epoch(&mut self) -> Epoch {
        self.learn_epoch(Epoch(self.current_epoch.0 + 1).min(Epoch::MAX));
        self.current_epoch
    }

    /// The resolved form of an address, if it is known. Otherwise a DNS look-up is started.
    pub fn locate(&mut self, address: &Address) -> Option<SocketAddr> {
        if self.names.wants_lookup(&address.host, self.now) {
            self.effects.push(Effect::Resolve(address.host.clone()));
        }
        Some(SocketAddr::new(self.names.ip(&address.host)?, address.port))
    }

    /// Whether an address learned from a server or peer is allowed and already resolved.
    pub fn is_usable(&mut self, address: &Address) -> bool {
        let is_allowed = self.options.resolve_hostnames || Names::is_literal(&address.host);
        is_allowed && self.locate(address).is_some()
    }

    /// Whether two addresses are of the same server, even if one is a host name and the other an
    /// IP.
    pub fn is_same(&self, one: &Address, other: &Address) -> bool {
        let ip = |address: &Address| self.names.ip(&address.host);
        one.port == other.port
            && (one.host.eq_ignore_ascii_case(&other.host)
                || ip(one).is_some_and(|one| Some(one) == ip(other)))
    }

    /// The form of an address that is announced: its IP, unless `announce-hostnames` is on.
    pub fn shown(&self, address: &Address) -> Address {
        let ip = self.names.ip(&address.host).filter(|_| !self.options.announce_hostnames);
        let host = ip.map_or_else(|| address.host.clone(), |ip| ip.to_string());
        Address { host, port: address.port }
    }

    /// `host port`, as in events.
    pub fn spell(&self, address: &Address) -> String {
        let Address { host, port } = self.shown(address);
        format!("{host} {port}")
    }
}

pub(crate) fn parse_epoch(text: &str) -> Option<Epoch> {
    text.parse().ok().map(Epoch).filter(|epoch| *epoch <= Epoch::MAX)
}

pub(crate) fn parse_address(host: &str, port: &str) -> Option<Address> {
    let port = port.parse().ok().filter(|port| *port > 0)?;
    slotmesh_config::is_host(host).then(|| Address { host: host.into(), port })
}
