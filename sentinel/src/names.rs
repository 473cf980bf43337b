//! A cache of DNS results, so that the logic never waits for a look-up.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::effect::Millis;

const MAX_NAMES: usize = 4096;
/// A name is looked up no more often than this.
const LOOKUP_PERIOD_MS: Millis = 1_000;
/// A name is forgotten after this long without use.
const UNUSED_MS: Millis = 60_000;

#[derive(Default)]
pub(crate) struct Names(BTreeMap<String, Name>);

#[derive(Default)]
struct Name {
    /// Kept when a later look-up fails: DNS often goes down together with a master.
    ip: Option<IpAddr>,
    is_being_looked_up: bool,
    next_lookup: Millis,
    used_at: Millis,
}

impl Names {
    pub fn is_literal(host: &str) -> bool {
        host.parse::<IpAddr>().is_ok()
    }

    pub fn ip(&self, host: &str) -> Option<IpAddr> {
        host.parse().ok().or_else(|| self.0.get(host)?.ip)
    }

    /// Whether to look `host` up now. After a yes, [`Self::learn`] must follow.
    pub fn wants_lookup(&mut self, host: &str, now: Millis) -> bool {
        let Some(name) = self.entry(host, now) else { return false };
        let is_due = !name.is_being_looked_up && now >= name.next_lookup;
        name.is_being_looked_up |= is_due;
        is_due
    }

    pub fn learn(&mut self, host: &str, ip: Option<IpAddr>, now: Millis) {
        if let Some(name) = self.entry(host, now) {
            (name.is_being_looked_up, name.next_lookup) = (false, now + LOOKUP_PERIOD_MS);
            name.ip = ip.or(name.ip);
        }
    }

    pub fn keep(&mut self, host: &str, now: Millis) {
        self.entry(host, now);
    }

    pub fn forget_unused(&mut self, now: Millis) {
        self.0.retain(|_, name| name.is_being_looked_up || now < name.used_at + UNUSED_MS);
    }

    fn entry(&mut self, host: &str, now: Millis) -> Option<&mut Name> {
        if Self::is_literal(host) || (self.0.len() >= MAX_NAMES && !self.0.contains_key(host)) {
            return None;
        }
        let name = self.0.entry(host.into()).or_default();
        name.used_at = now;
        Some(name)
    }
}
