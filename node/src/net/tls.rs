//! Which of the node's links are TLS, and the changes of its `tls-*` settings.

use slotmesh_protocol::tls::Tls;

use crate::admin::Part;
use crate::clients::Transport;
use crate::dispatch::Caller;
use crate::node::Node;

pub(crate) const PART: Part = Part {
    metrics: |node, metrics| node.net.tls.iter().for_each(|tls| tls.report(metrics)),
    reconfigure,
    ..Part::NONE
};

/// For the link to a master.
pub(crate) fn for_replication(node: &Node) -> Option<Tls> {
    node.net.tls.clone().filter(|_| node.settings.tls_replication)
}

/// For the bus, cross-shard work, slot moves and `MIGRATE`.
pub(crate) fn for_cluster(node: &Node) -> Option<Tls> {
    node.net.tls.clone().filter(|_| node.settings.tls_cluster)
}

/// Whether the caller came by TLS, and so is to be told the other nodes' TLS ports.
pub(crate) fn is_used_by(node: &Node, caller: &Caller) -> bool {
    let client = match node.clients[caller.client].transport {
        Transport::Session { link, .. } => link,
        _ => caller.client,
    };
    let socket = node.clients.get(client).and_then(|client| client.socket());
    socket.map_or(node.settings.tls_cluster, |socket| socket.is_tls())
}

fn reconfigure(node: &mut Node, name: &str) -> Result<(), String> {
    if !name.starts_with("tls-") {
        return Ok(());
    }
    let (options, peers) = (node.settings.tls(), node.settings.tls_peers());
    let outcome = match &node.net.tls {
        Some(tls) if options.is_on() => tls.configure_among(options, peers),
        _ => Tls::load_among(options, peers).map(|tls| node.net.tls = tls),
    };
    outcome.map_err(|cause| format!("Unable to update TLS configuration: {cause}"))
}
