//! A connection to one node of a cluster, with the questions that operations and the page ask it.

use std::collections::HashMap;
use std::fmt::Display;
use std::io;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use slotmesh_protocol::client::Connection;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::tls::Tls;
use slotmesh_protocol::topology::{Address, Node, Topology};

/// Commands that are sent before their replies are read. Few enough for the sockets to hold.
const PIPELINE_DEPTH: usize = 256;

/// What it takes to talk to the nodes.
#[derive(Clone)]
pub struct Access {
    /// `None` is the default user.
    pub user: Option<String>,
    pub password: Option<String>,
    /// `None` for plain connections.
    pub tls: Option<Tls>,
    /// How long one node may take over one request.
    pub timeout: Duration,
}

impl Default for Access {
    fn default() -> Self {
        Self { user: None, password: None, tls: None, timeout: Duration::from_secs(30) }
    }
}

impl Access {
    /// The arguments of `AUTH`, if there is a password.
    pub(crate) fn credentials(&self) -> Option<Vec<&str>> {
        let password = self.password.as_deref()?;
        Some(self.user.as_deref().into_iter().chain([password]).collect())
    }
}

/// A node could not be reached, or refused a request.
#[derive(Debug, thiserror::Error)]
#[error("{address}: {problem}")]
pub struct MemberError {
    pub address: Address,
    pub problem: String,
}

impl MemberError {
    pub(crate) fn io(address: &Address, error: &io::Error) -> Self {
        let problem =
            error.raw_os_error().map_or_else(|| error.to_string(), |_| error.kind().to_string());
        Self { address: address.clone(), problem }
    }
}

/// One node, connected.
pub struct Member {
    address: Address,
    ip: IpAddr,
    connection: Connection,
}

impl Member {
    pub async fn connect(address: &Address, access: &Access) -> Result<Self, MemberError> {
        let fail = |error| MemberError::io(address, &error);
        let target = (address.host.as_str(), address.port);
        let connection =
            Connection::open(target, access.tls.as_ref(), access.timeout).await.map_err(fail)?;
        let ip = connection.stream().peer_addr().map_err(fail)?.ip();
        let mut member = Self { address: address.clone(), ip, connection };
        if let Some(credentials) = access.credentials() {
            member.run(&[&["AUTH"], &credentials[..]].concat()).await?;
        }
        Ok(member)
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub(crate) fn ip(&self) -> IpAddr {
        self.ip
    }

    pub(crate) fn error(&self, problem: impl Display) -> MemberError {
        MemberError { address: self.address.clone(), problem: problem.to_string() }
    }

    /// Runs a command that must succeed, and returns its reply if that is text.
    pub async fn run(&mut self, args: &[&str]) -> Result<String, MemberError> {
        let reply = self
            .connection
            .query(args)
            .await
            .map_err(|error| MemberError::io(&self.address, &error))?;
        Ok(String::from_utf8_lossy(reply.as_bytes().unwrap_or_default()).into_owned())
    }

    /// Runs a command, whose reply may be an error.
    pub(crate) async fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Value, MemberError> {
        self.connection.call(args).await.map_err(|error| MemberError::io(&self.address, &error))
    }

    /// Runs a command that must succeed.
    pub(crate) async fn query(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Value, MemberError> {
        self.connection.query(args).await.map_err(|error| MemberError::io(&self.address, &error))
    }

    /// Runs commands that must succeed, without a round trip for each.
    pub(crate) async fn pipeline<W: AsRef<[u8]>>(
        &mut self,
        commands: &[impl AsRef<[W]>],
    ) -> Result<Vec<Value>, MemberError> {
        let fail = |error| MemberError::io(&self.address, &error);
        let mut replies = Vec::with_capacity(commands.len());
        for batch in commands.chunks(PIPELINE_DEPTH) {
            for command in batch {
                self.connection.send(command.as_ref()).await.map_err(fail)?;
            }
            for _ in batch {
                replies.push(self.connection.receive().await.map_err(fail)?);
            }
        }
        match replies.iter().find(|reply| matches!(reply, Value::Error(_))) {
            Some(Value::Error(message)) => Err(self.error(message)),
            _ => Ok(replies),
        }
    }

    pub(crate) async fn select(&mut self, db: u32) -> Result<(), MemberError> {
        self.run(&["SELECT", &db.to_string()]).await.map(drop)
    }

    /// The node's view of the cluster, and its own line of that.
    pub async fn topology(&mut self) -> Result<(Topology, Node), MemberError> {
        let text = self.run(&["CLUSTER", "NODES"]).await?;
        let topology = Topology::parse(&text).map_err(|error| self.error(error))?;
        let topology = topology.reached_at(&self.ip.to_string());
        let myself = topology.myself().cloned();
        Ok((
            topology,
            myself.ok_or_else(|| self.error("CLUSTER NODES does not list the node itself"))?,
        ))
    }

    /// The fields of `INFO` and `CLUSTER INFO`.
    pub(crate) async fn info(&mut self) -> Result<Info, MemberError> {
        let text = self.run(&["INFO"]).await? + "\n" + &self.run(&["CLUSTER", "INFO"]).await?;
        Ok(Info::parse(&text))
    }
}

/// An item of an array, if it is a number that is not negative.
pub(crate) fn number_at(row: &Value, index: usize) -> Option<u64> {
    row.as_array()?.get(index)?.as_integer()?.try_into().ok()
}

/// An item of an array, if it is a string.
pub(crate) fn text_at(row: &Value, index: usize) -> Option<String> {
    Some(String::from_utf8_lossy(row.as_array()?.get(index)?.as_bytes()?).into_owned())
}

/// A value in an array of names and values.
pub(crate) fn field<'a>(fields: &'a Value, name: &str) -> Option<&'a Value> {
    let mut pairs = fields.as_array()?.as_chunks().0.iter();
    pairs.find(|[own, _]| own.as_str() == Some(name)).map(|[_, value]| value)
}

/// The `name:value` lines of an `INFO` reply.
#[derive(Clone, Debug, Default)]
pub(crate) struct Info(HashMap<String, String>);

impl Info {
    pub fn parse(text: &str) -> Self {
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.into(), value.into())).collect())
    }

    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// Zero if the node does not report the field.
    pub fn number<T: FromStr + Default>(&self, name: &str) -> T {
        self.text(name).parse().unwrap_or_default()
    }

    pub fn is_slotmesh(&self) -> bool {
        !self.text("slotmesh_version").is_empty()
    }

    /// Its product and version.
    pub fn server(&self) -> Option<String> {
        ["slotmesh", "valkey", "redis"].into_iter().find_map(|product| {
            let version = self.text(&format!("{product}_version"));
            (!version.is_empty()).then(|| format!("{product} {}", version.escape_debug()))
        })
    }

    /// About what the keys take.
    pub fn data_bytes(&self) -> u64 {
        let grown =
            self.number::<u64>("used_memory").saturating_sub(self.number("used_memory_startup"));
        grown.min(self.number("used_memory_dataset"))
    }

    /// What is left under `maxmemory`, or else of the machine's memory.
    pub fn free_memory(&self) -> Option<u64> {
        let limits = ["maxmemory", "total_system_memory"].map(|name| self.number::<u64>(name));
        let limit = limits.into_iter().find(|&limit| limit > 0)?;
        Some(limit.saturating_sub(self.number("used_memory")))
    }

    /// The databases that hold keys, in order.
    pub fn databases(&self) -> Vec<u32> {
        let mut numbers =
            Vec::from_iter(self.0.keys().filter_map(|it| it.strip_prefix("db")?.parse().ok()));
        numbers.sort_unstable();
        numbers
    }

    /// The keys of all databases.
    pub fn keys(&self) -> u64 {
        let databases = self.0.iter().filter(|(name, _)| name.starts_with("db"));
        let counts = databases
            .filter_map(|(_, value)| value.strip_prefix("keys=")?.split(',').next()?.parse().ok());
        counts.fold(0, u64::saturating_add)
    }
}
