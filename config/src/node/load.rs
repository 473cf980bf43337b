//! Reads a node's settings at start-up, and checks the rules that span several.

use super::{NodeSettings, UserLine};
use crate::error::Error;
use crate::source::{Directive, Invocation, Syntax};
use crate::table::{REFUSAL, Table};

/// How far above the client port the cluster bus listens, unless `cluster-port` is set.
pub const BUS_PORT_OFFSET: u16 = 10_000;

/// Directives that hold no value of their own, and that it would be unsafe to skip.
const REFUSED: [&str; 2] = ["rename-command", "loadmodule"];
/// The directives that are not in the table.
const OTHERS: [&str; 4] = ["user", "include", REFUSED[0], REFUSED[1]];
const INSTEAD_OF_RENAMING: &str =
    "; an ACL rule takes a command away, as in 'user default on >PASSWORD ~* &* +@all -flushall'";

impl NodeSettings {
    /// Reads a command line of the form `[FILE] [--DIRECTIVE VALUE...]...`. The file is YAML or
    /// in redis.conf syntax, and flags win over it.
    pub fn load(args: &[impl AsRef<str>]) -> Result<Self, Error> {
        let Invocation { file, mut directives } = Invocation::read(args, Syntax::of)?;
        let mut settings = Self::accept(&mut directives)?;
        if let Some((name, problem)) = settings.conflict()
            && let Some(setting) = Self::find(name)
            && let Some(given) = directives.iter().rfind(|given| setting.is_named(&given.name))
        {
            return Err(Error::at_key(&given.origin, &given.name, problem));
        }
        settings.file = file.map(|path| std::path::absolute(&path).unwrap_or(path));
        Ok(settings)
    }

    /// The client port that the cluster's other members connect to.
    pub fn member_port(&self) -> u16 {
        if self.tls_cluster { self.tls_port } else { self.port }
    }

    /// The port of the cluster bus.
    pub fn bus_port(&self) -> u16 {
        match self.cluster_port {
            0 => self.member_port().saturating_add(BUS_PORT_OFFSET),
            port => port,
        }
    }

    pub(super) fn accept(directives: &mut Vec<Directive>) -> Result<Self, Error> {
        let mut users = Vec::new();
        for given in directives.extract_if(.., |given| given.name.eq_ignore_ascii_case("user")) {
            users.extend(UserLine::of_directive(&given)?);
        }
        let is_refused =
            |given: &&Directive| REFUSED.iter().any(|name| name.eq_ignore_ascii_case(&given.name));
        if let Some(given) = directives.iter().find(is_refused) {
            let is_renaming = given.name.eq_ignore_ascii_case("rename-command");
            let advice = if is_renaming { INSTEAD_OF_RENAMING } else { "" };
            return Err(Error::at_key(&given.origin, &given.name, [REFUSAL, advice].concat()));
        }
        let mut settings = Self::from_directives_besides(directives, &OTHERS)?;
        if let Some(line) = users.first().filter(|_| settings.aclfile.is_some()) {
            return Err(Error::at_key(&line.origin, "user", "not allowed together with aclfile"));
        }
        settings.users = users;
        settings.fetched = Self::fetched(directives);
        settings.without_effect = Self::without_effect(directives);
        Ok(settings)
    }

    fn conflict(&self) -> Option<(&'static str, &'static str)> {
        if !self.cluster_enabled {
            None
        } else if self.replicaof.is_some() {
            Some(("replicaof", "not allowed in cluster mode; use CLUSTER REPLICATE"))
        } else if self.cluster_port == 0
            && self.member_port().checked_add(BUS_PORT_OFFSET).is_none()
        {
            Some((
                if self.tls_cluster { "tls-port" } else { "port" },
                "must be 55535 or less to leave room for the bus port, unless cluster-port is set",
            ))
        } else {
            None
        }
    }
}
