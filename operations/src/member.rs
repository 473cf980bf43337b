//! A connection to one node of a cluster, with the questions that operations and the page ask it.

use std::fmt::Display;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use slotmesh_protocol::client::Connection;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::tls::Tls;
use slotmesh_protocol::topology::{Address, Node, NodeId, Topology};

pub use crate::info::Info;

/// Commands that are sent before their replies are read. Few enough for the sockets to hold.
const PIPELINE_DEPTH: usize = 256;
/// A frozen node holds up a question to many nodes for no longer than this.
const BRISK_TIMEOUT: Duration = Duration::from_secs(5);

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
    /// For questions that may go to a frozen node.
    pub(crate) fn brisk(&self) -> Access {
        Access { timeout: self.timeout.min(BRISK_TIMEOUT), ..self.clone() }
    }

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

    /// While it loads data, a stock node refuses even questions about the cluster.
    pub(crate) fn is_loading(&self) -> bool {
        self.problem.starts_with("LOADING")
    }
}

/// Whether this error reply to `CLUSTER` comes from a server that is no cluster node at all.
pub fn is_from_standalone(error: &str) -> bool {
    error.contains("cluster support disabled") || error.starts_with("ERR unknown command")
}

/// Checks the reply to `CLUSTER MYID`. Another server may have been given a dead node's address.
pub(crate) fn confirm_id(address: &Address, id: NodeId, reply: Value) -> Result<(), MemberError> {
    let problem = match reply {
        Value::Error(error) if !is_from_standalone(&error) => error,
        reply => match reply.as_bytes().and_then(NodeId::parse) {
            Some(found) if found == id => return Ok(()),
            Some(found) => format!("another node has taken the place of {id}: it is {found}"),
            None => format!("a server that is not in cluster mode has taken the place of {id}"),
        },
    };
    Err(MemberError { address: address.clone(), problem })
}

/// One node, connected.
pub struct Member {
    address: Address,
    ip: IpAddr,
    connection: Connection,
}

impl Member {
    /// Connects to whatever answers at an address. For a known node, use [`Self::connect_to`].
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

    /// Connects to the node with this ID, and to no other server that has its address.
    pub async fn connect_to(
        address: &Address,
        id: NodeId,
        access: &Access,
    ) -> Result<Self, MemberError> {
        let mut member = Self::connect(address, access).await?;
        member.confirm(id).await?;
        Ok(member)
    }

    pub(crate) async fn confirm(&mut self, id: NodeId) -> Result<(), MemberError> {
        let reply = self.call(&["CLUSTER", "MYID"]).await?;
        confirm_id(&self.address, id, reply)
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn ip(&self) -> IpAddr {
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
    pub async fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Value, MemberError> {
        self.connection.call(args).await.map_err(|error| MemberError::io(&self.address, &error))
    }

    /// Runs a command that must succeed.
    pub async fn query(&mut self, args: &[impl AsRef<[u8]>]) -> Result<Value, MemberError> {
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

    /// `None` if the node has no such setting, or refuses `CONFIG`.
    pub(crate) async fn setting(&mut self, name: &str) -> Result<Option<String>, MemberError> {
        Ok(text_at(&self.call(&["CONFIG", "GET", name]).await?, 1))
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
    pub async fn info(&mut self) -> Result<Info, MemberError> {
        let text = self.run(&["INFO"]).await? + "\n" + &self.run(&["CLUSTER", "INFO"]).await?;
        Ok(Info::parse(&text))
    }
}

/// An item of an array, if it is a number that is not negative.
pub fn number_at(row: &Value, index: usize) -> Option<u64> {
    row.as_array()?.get(index)?.as_integer()?.try_into().ok()
}

/// An item of an array, if it is a string.
pub fn text_at(row: &Value, index: usize) -> Option<String> {
    Some(String::from_utf8_lossy(row.as_array()?.get(index)?.as_bytes()?).into_owned())
}

/// A value in an array of names and values.
pub(crate) fn field<'a>(fields: &'a Value, name: &str) -> Option<&'a Value> {
    let mut pairs = fields.as_array()?.as_chunks().0.iter();
    pairs.find(|[own, _]| own.as_str() == Some(name)).map(|[_, value]| value)
}
