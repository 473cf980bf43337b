//! The subcommands that change which masters are monitored, and how. Each applies all or nothing.

use slotmesh_config::{
    MasterAddress, MasterOptions, OptionError, WatchedMaster, is_host, is_master_name,
};
use slotmesh_protocol::glob;
use slotmesh_protocol::resp::Value;

use super::{Outcome, bulk, misuse, ok};
use crate::group::Who;
use crate::names::Names;
use crate::sentinel::Sentinel;

/// `SENTINEL MONITOR` is refused once this many masters are monitored.
const MAX_MASTERS: usize = 10_000;

impl Sentinel {
    /// Whether `SENTINEL MONITOR` needs this host to be looked up, and passed to `resolved`, first.
    pub fn must_resolve(&self, host: &str) -> bool {
        self.cx.options.resolve_hostnames && is_host(host) && !Names::is_literal(host)
    }

    pub(super) fn changed(&mut self) -> Value {
        self.cx.unsaved = true;
        ok()
    }

    pub(super) fn monitor(&mut self, name: &str, host: &str, port: &str, quorum: &str) -> Outcome {
        quorum.parse::<i64>().map_err(|_| "ERR Invalid quorum")?;
        let port = port.parse::<i64>().map_err(|_| "ERR Invalid port")?;
        let mut options = MasterOptions::default();
        options.set("quorum", quorum).map_err(|_| "ERR Quorum must be 1 or greater.")?;
        let is_allowed = Names::is_literal(host) || self.must_resolve(host);
        if !is_allowed || self.cx.names.ip(host).is_none() {
            return Err("ERR Invalid IP address or hostname specified".into());
        }
        let port =
            u16::try_from(port).ok().filter(|port| *port > 0).ok_or("ERR Invalid port number.")?;
        if !is_master_name(name) {
            return Err("ERR A master's name is 1 to 255 bytes, without spaces or commas".into());
        }
        if self.group(name).is_ok() {
            return Err("ERR Duplicate master name.".into());
        }
        if self.groups.len() >= MAX_MASTERS {
            return Err(format!("ERR A sentinel watches at most {MAX_MASTERS} masters"));
        }
        let mut master =
            WatchedMaster::new(name, MasterAddress { host: host.into(), port }, options);
        // This master may have been monitored before, so assume a vote in every epoch up to now.
        master.leader_epoch = self.cx.current_epoch.0;
        self.watch(&master);
        Ok(self.changed())
    }

    pub(super) fn remove(&mut self, name: &str) -> Outcome {
        let (group, cx) = self.group(name)?;
        group.announce(cx, "-monitor", Who::Master);
        group.disconnect(cx);
        self.groups.retain(|_, group| group.name != name);
        Ok(self.changed())
    }

    pub(super) fn reset(&mut self, pattern: &str) -> Value {
        let groups = self.groups.values_mut();
        let matching =
            groups.filter(|it| glob::matches(pattern.as_bytes(), it.name.as_bytes(), false));
        let mut count = 0;
        for group in matching {
            group.reset(&mut self.cx);
            count += 1;
        }
        Value::Integer(count)
    }

    pub(super) fn set(&mut self, name: &str, words: &[&str]) -> Outcome {
        let (group, cx) = self.group(name)?;
        let unknown = |option| {
            format!("ERR Unknown option or number of arguments for SENTINEL SET '{option:.128}'")
        };
        let (pairs, odd) = words.as_chunks::<2>();
        let mut options = group.options.clone();
        for &[option, value] in pairs {
            options.set(option, value).map_err(|error| match error {
                OptionError::Unknown => unknown(option),
                OptionError::Invalid(_) => {
                    format!("ERR Invalid argument '{value:.128}' for SENTINEL SET '{option}'")
                }
            })?;
        }
        if let [option] = odd {
            return Err(unknown(option));
        }
        let old = std::mem::replace(&mut group.options, options);
        if (&old.auth_user, &old.auth_pass) != (&group.options.auth_user, &group.options.auth_pass)
        {
            group.disconnect(cx);
        }
        for &[option, value] in pairs {
            let value = if option.eq_ignore_ascii_case("auth-pass") { "******" } else { value };
            group.announce_with(cx, "+set", Who::Master, &format!("{option} {value}"));
        }
        Ok(self.changed())
    }

    pub(super) fn config(&mut self, action: &str, words: &[&str]) -> Outcome {
        match (action.to_ascii_lowercase().as_str(), words.as_chunks::<2>()) {
            ("get", _) => {
                let is_wanted = |name: &str| {
                    words.iter().any(|it| glob::matches(it.as_bytes(), name.as_bytes(), true))
                };
                let wanted = self.cx.options.entries().filter(|(name, _)| is_wanted(name));
                Ok(Value::Map(wanted.map(|(name, value)| (bulk(name), bulk(value))).collect()))
            }
            ("set", (pairs, [])) => self.config_set(pairs),
            ("set", _) => Err(misuse("config")),
            _ => Err("ERR Only SENTINEL CONFIG GET <option> / SET <option> <value> are supported."
                .into()),
        }
    }

    fn config_set(&mut self, pairs: &[[&str; 2]]) -> Outcome {
        let mut options = self.cx.options.clone();
        for [option, value] in pairs {
            options.set(option, value).map_err(|error| match error {
                OptionError::Unknown => {
                    format!("ERR Invalid argument '{option:.128}' to SENTINEL CONFIG SET")
                }
                OptionError::Invalid(_) => {
                    format!("ERR Invalid value '{value:.128}' to SENTINEL CONFIG SET '{option}'")
                }
            })?;
        }
        // A state file with host names does not load while `resolve-hostnames` is off.
        let mut members =
            self.groups.values().flat_map(|it| it.everyone().map(|who| it.member(who)));
        if !options.resolve_hostnames
            && let Some(named) = members.find(|it| !Names::is_literal(&it.address.host))
        {
            return Err(format!("ERR resolve-hostnames is needed for {}", named.address));
        }
        drop(members);
        let old = std::mem::replace(&mut self.cx.options, options);
        let new = &self.cx.options;
        if (&old.sentinel_user, &old.sentinel_pass) != (&new.sentinel_user, &new.sentinel_pass) {
            let peers = self.groups.values_mut().flat_map(|group| &mut group.peers);
            peers.for_each(|peer| peer.member.link.close(&mut self.cx));
        }
        Ok(self.changed())
    }
}
