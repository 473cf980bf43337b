//! The message by which sentinels find each other and spread the outcome of a failover.

use std::fmt;

use slotmesh_protocol::topology::{Address, Epoch, NodeId};

use crate::context::{parse_address, parse_epoch};

pub(crate) const HELLO_CHANNEL: &str = "__sentinel__:hello";

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Hello {
    pub sender: Address,
    pub sender_id: NodeId,
    pub current_epoch: Epoch,
    pub master_name: String,
    pub master: Address,
    pub config_epoch: Epoch,
}

impl Hello {
    pub fn parse(text: &str) -> Option<Hello> {
        let fields = Vec::from_iter(text.splitn(9, ','));
        let [host, port, id, current_epoch, name, master_host, master_port, config_epoch] =
            fields[..]
        else {
            return None;
        };
        Some(Hello {
            sender: parse_address(host, port)?,
            sender_id: NodeId::parse(id.as_bytes())?,
            current_epoch: parse_epoch(current_epoch)?,
            master_name: name.into(),
            master: parse_address(master_host, master_port)?,
            config_epoch: parse_epoch(config_epoch)?,
        })
    }
}

impl fmt::Display for Hello {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Hello { sender, sender_id, current_epoch, master_name, master, config_epoch } = self;
        write!(f, "{},{},{sender_id},{current_epoch},", sender.host, sender.port)?;
        write!(f, "{master_name},{},{},{config_epoch}", master.host, master.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_and_sound_hello_is_read() {
        let good = format!("::1,26379,{},7,cache,10.0.0.1,6379,5", "a".repeat(40));
        assert_eq!(Hello::parse(&good).unwrap().to_string(), good);
        for (from, to) in [
            (",5", ""),
            (",5", ",5,6"),
            (",7,", ",-1,"),
            (",6379", ",0"),
            ("::1", "a b"),
            ("aa,", ","),
        ] {
            assert_eq!(Hello::parse(&good.replace(from, to)), None, "{from} as {to}");
        }
    }
}
