//! Confirms that the server at a node's address is that node.
//!
//! An address can pass to another server, as when a pod's IP is reused. So a connection to a node
//! asks [`WHO_ARE_YOU`] first, and carries no request until [`NodeId::confirm`] accepts the reply.

use std::{fmt, io};

use super::NodeId;
use crate::resp::Value;

/// The request that every node in cluster mode answers with its ID.
pub const WHO_ARE_YOU: [&[u8]; 2] = [b"CLUSTER", b"MYID"];

/// Why a server is not known to be the node that was expected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unconfirmed {
    /// It has this other ID.
    OtherNode(NodeId),
    /// It is not in cluster mode, or does not answer as a node does.
    NotANode,
    /// It gave this error instead of an ID, such as `BUSY`, `LOADING` or `NOPERM`.
    Refused(String),
}

impl NodeId {
    /// Checks that the reply to [`WHO_ARE_YOU`] is this ID.
    pub fn confirm(self, reply: &Value) -> Result<(), Unconfirmed> {
        match reply {
            Value::Error(error) if !error.contains("cluster support disabled") => {
                Err(Unconfirmed::Refused(error.clone()))
            }
            _ => match reply.as_bytes().and_then(NodeId::parse) {
                Some(id) if id == self => Ok(()),
                Some(id) => Err(Unconfirmed::OtherNode(id)),
                None => Err(Unconfirmed::NotANode),
            },
        }
    }

    /// As [`NodeId::confirm`], for a reply that is still in RESP.
    pub fn confirm_encoded(self, reply: &[u8]) -> Result<(), Unconfirmed> {
        let (value, _) = Value::parse(reply).ok().flatten().ok_or(Unconfirmed::NotANode)?;
        self.confirm(&value)
    }
}

impl Unconfirmed {
    /// Whether the server gave an error with this code.
    pub fn has_code(&self, code: &str) -> bool {
        matches!(self, Unconfirmed::Refused(error) if error.split(' ').next() == Some(code))
    }
}

impl fmt::Display for Unconfirmed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Unconfirmed::OtherNode(id) => write!(f, "another node, {id}, answers at its address"),
            Unconfirmed::NotANode => {
                f.write_str("a server that is not in cluster mode answers at its address")
            }
            Unconfirmed::Refused(error) => {
                write!(f, "it does not give its node ID: {}", error.escape_debug())
            }
        }
    }
}

impl std::error::Error for Unconfirmed {}

impl From<Unconfirmed> for io::Error {
    fn from(cause: Unconfirmed) -> io::Error {
        io::Error::other(cause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_id_confirms_a_node() {
        let [expected, other] = [1, 2].map(|byte| NodeId::from_random([byte; 20]));
        let confirm = |reply: &str| expected.confirm_encoded(format!("{reply}\r\n").as_bytes());
        assert_eq!(confirm(&format!("$40\r\n{expected}")), Ok(()));
        assert_eq!(confirm(&format!("$40\r\n{other}")), Err(Unconfirmed::OtherNode(other)));
        for reply in ["-ERR This instance has cluster support disabled", "+OK", ":1", "$40", "?"] {
            assert_eq!(confirm(reply), Err(Unconfirmed::NotANode), "{reply}");
        }
        assert!(confirm("-BUSY running a script").unwrap_err().has_code("BUSY"));
    }
}
