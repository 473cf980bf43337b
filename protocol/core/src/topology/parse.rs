//! Reads the text of `CLUSTER NODES`, as Redis 4 to 8 and Valkey write it.

use super::{Address, Epoch, Node, NodeFlags, NodeId, Topology};
use crate::slot::{Slot, SlotSet};

/// A line of `CLUSTER NODES` that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} of CLUSTER NODES has no valid {field}")]
pub struct TopologyError {
    line: usize,
    field: &'static str,
}

impl Topology {
    /// Reads the reply to `CLUSTER NODES`. Flags and address fields of later versions are skipped.
    pub fn parse(text: &str) -> Result<Topology, TopologyError> {
        let lines = text.lines().zip(1..).filter(|(text, _)| !text.trim().is_empty());
        let nodes = lines
            .map(|(text, line)| parse_node(text).map_err(|field| TopologyError { line, field }));
        Ok(Topology { nodes: nodes.collect::<Result<_, _>>()? })
    }
}

/// Reads one line, or names the field that is wrong.
fn parse_node(line: &str) -> Result<Node, &'static str> {
    let mut fields = line.split_ascii_whitespace();
    let mut field = || fields.next().unwrap_or_default();
    let id = NodeId::parse(field().as_bytes()).ok_or("node ID")?;
    let (address, bus_port, hostname) = parse_endpoint(field()).ok_or("address")?;
    let mut node = Node {
        id,
        address,
        bus_port,
        hostname,
        flags: parse_flags(field()),
        master_id: match field() {
            "-" => None,
            id => Some(NodeId::parse(id.as_bytes()).ok_or("master ID")?),
        },
        ping_sent_ms: field().parse().or(Err("ping time"))?,
        pong_received_ms: field().parse().or(Err("pong time"))?,
        config_epoch: Epoch(field().parse().or(Err("config epoch"))?),
        connected: field() == "connected",
        slots: SlotSet::new(),
        migrating: Vec::new(),
        importing: Vec::new(),
    };
    fields.try_for_each(|slots| add_slots(&mut node, slots)).ok_or("slot range")?;
    Ok(node)
}

/// Reads `ip:port@bus-port[,hostname[,name=value...]]`.
fn parse_endpoint(text: &str) -> Option<(Address, u16, Option<String>)> {
    let mut parts = text.split(',');
    let (address, bus_port) = parts.next()?.split_once('@')?;
    let hostname = parts.next().filter(|name| !name.is_empty()).map(str::to_owned);
    Some((Address::parse(address)?, bus_port.parse().ok()?, hostname))
}

fn parse_flags(text: &str) -> NodeFlags {
    let known = |word| NodeFlags::WORDS.into_iter().find(|(_, known)| *known == word);
    text.split(',').filter_map(known).map(|(flag, _)| flag).collect()
}

/// Reads `slot`, `first-last`, `[slot->-target]` or `[slot-<-source]`.
fn add_slots(node: &mut Node, text: &str) -> Option<()> {
    let slot = |text: &str| Slot::new(text.parse().ok()?);
    if let Some(transfer) = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')) {
        let (list, (number, peer)) = match transfer.split_once("->-") {
            Some(parts) => (&mut node.migrating, parts),
            None => (&mut node.importing, transfer.split_once("-<-")?),
        };
        list.push((slot(number)?, NodeId::parse(peer.as_bytes())?));
    } else {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        node.slots.extend((slot(first)?.get()..=slot(last)?.get()).filter_map(Slot::new));
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(byte: u8) -> NodeId {
        NodeId::from_random([byte; 20])
    }

    #[test]
    fn reads_roles_slots_and_transfers() {
        let (a, b, c) = (id(0xa1), id(0xb2), id(0xc3));
        let text = format!(
            "{a} :7000@17000 myself,master - 0 5 3 connected 0-99 200 [200->-{b}] [7-<-{b}]\n\
             {b} ::1:7001@17001,db.example,shard-id={c} master,fail?,novel - 4 5 9 disconnected 100\n\
             {c} 10.0.0.3:7002@17002,,tls-port=0 slave {a} 0 5 3 connected\n"
        );
        let topology = Topology::parse(&text).unwrap().reached_at("10.0.0.1");
        let myself = topology.myself().unwrap();
        assert_eq!(myself.address.to_string(), "10.0.0.1:7000");
        assert_eq!(
            (myself.slots.len(), myself.migrating[0].1, myself.importing.len()),
            (101, b, 1)
        );
        let other = topology.owner(Slot::new(100).unwrap()).unwrap();
        assert_eq!(other.address.to_string(), "[::1]:7001");
        assert_eq!(other.hostname.as_deref(), Some("db.example"));
        assert_eq!(other.flags.words().collect::<Vec<_>>(), ["master", "fail?"]);
        assert_eq!(topology.replicas_of(a).map(|node| node.id).collect::<Vec<_>>(), [c]);
        assert_eq!(topology.highest_epoch(), Epoch(9));
    }

    #[test]
    fn names_the_line_and_field_that_are_wrong() {
        let text = format!("\n{} h:1@2 master - 0 0 0 connected 0-16384", id(1));
        let error = Topology::parse(&text).unwrap_err();
        assert_eq!(error.to_string(), "line 2 of CLUSTER NODES has no valid slot range");
        assert!(Topology::parse("nonsense").is_err());
    }
}
