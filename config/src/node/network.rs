//! Directives that hold addresses and host names.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};

use crate::kind::{Kind, Problem, WRONG_COUNT};

const MAX_HOSTNAME_BYTES: usize = 255;

/// One address of `bind`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BindAddress {
    pub ip: IpAddr,
    /// Written with a leading `-`: the node starts even if this machine lacks the address.
    pub optional: bool,
}

pub(crate) struct Interface;

impl Kind<BindAddress> for Interface {
    fn parse(&self, text: &str) -> Result<BindAddress, Problem> {
        let host = text.strip_prefix('-').unwrap_or(text);
        let ip = match host {
            "*" => Some(Ipv4Addr::UNSPECIFIED.into()),
            "::*" => Some(Ipv6Addr::UNSPECIFIED.into()),
            _ => (host, 0)
                .to_socket_addrs()
                .ok()
                .and_then(|all| all.map(|at| at.ip()).min_by_key(IpAddr::is_ipv6)),
        };
        let ip = ip.ok_or_else(|| format!("{host:?} is not an IP address or a known host name"))?;
        Ok(BindAddress { ip, optional: text.starts_with('-') })
    }

    fn show(&self, address: &BindAddress) -> String {
        let mark = if address.optional { "-" } else { "" };
        match address.ip {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => format!("{mark}*"),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => format!("{mark}::*"),
            ip => format!("{mark}{ip}"),
        }
    }
}

/// The master that `replicaof` names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MasterAddress {
    pub host: String,
    pub port: u16,
}

pub(super) struct HostAndPort;

impl Kind<Option<MasterAddress>> for HostAndPort {
    const IS_LIST: bool = true;

    fn parse(&self, text: &str) -> Result<Option<MasterAddress>, Problem> {
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => {
                Ok(None)
            }
            [host, port] => {
                let port = port.parse().map_err(|_| "Invalid master port")?;
                Ok(Some(MasterAddress { host: host.into(), port }))
            }
            _ => Err(format!("{WRONG_COUNT}: expected a host and a port, apart by a space")),
        }
    }

    fn show(&self, master: &Option<MasterAddress>) -> String {
        master.as_ref().map(|master| format!("{} {}", master.host, master.port)).unwrap_or_default()
    }

    fn lines(&self, master: &Option<MasterAddress>) -> Vec<Vec<String>> {
        match master {
            Some(master) => vec![vec![master.host.clone(), master.port.to_string()]],
            None => vec![vec!["no".into(), "one".into()]],
        }
    }
}

/// A name that other nodes are told, and so write into their nodes.conf.
pub(crate) enum Announced {
    Hostname,
    /// An address or a node's label: anything that cannot break a line of nodes.conf.
    Word,
}

impl Kind<String> for Announced {
    fn parse(&self, text: &str) -> Result<String, Problem> {
        let only =
            |others: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c));
        match self {
            _ if text.len() > MAX_HOSTNAME_BYTES => {
                Err("Hostnames must be less than 256 characters".into())
            }
            Self::Hostname if !only("-.") => {
                Err("Hostnames may only contain alphanumeric characters, hyphens or dots".into())
            }
            Self::Word if !only("-._:") => Err("Announced name contained invalid character".into()),
            _ => Ok(text.into()),
        }
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// A file mode, in octal.
pub(crate) struct Mode;

impl Kind<u32> for Mode {
    fn parse(&self, text: &str) -> Result<u32, Problem> {
        match u32::from_str_radix(text, 8) {
            Ok(mode @ ..=0o777) => Ok(mode),
            Ok(_) => Err("argument must be between 0 and 777 inclusive".into()),
            Err(_) => Err("argument couldn't be parsed as an octal number".into()),
        }
    }

    fn show(&self, mode: &u32) -> String {
        format!("{mode:o}")
    }
}
