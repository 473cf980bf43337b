//! What the proxy says of itself as a server, and the commands that it turns down.

use slotmesh_protocol::clock::unix_time;
use slotmesh_protocol::command::{self, Cmd, Group, Route, Spec};
use slotmesh_protocol::resp::{Argv, Reply};
use slotmesh_protocol::slot::Slot;

use super::{Outcome, is, text};
use crate::session::ClientKey;
use crate::worker::Worker;

/// Settings that differ from node to node.
const NODE_OWN_SETTINGS: [&str; 18] = [
    "bind",
    "port",
    "tls-port",
    "tls-cert-file",
    "tls-key-file",
    "tls-client-cert-file",
    "tls-client-key-file",
    "tls-ca-cert-file",
    "tls-ca-cert-dir",
    "dir",
    "dbfilename",
    "cluster-announce-ip",
    "cluster-announce-port",
    "cluster-announce-tls-port",
    "cluster-announce-bus-port",
    "cluster-announce-hostname",
    "replica-announce-ip",
    "replica-announce-port",
];

/// Settings that would bind the nodes' clients, and not those of the proxy.
const CLIENT_SETTINGS: [&str; 3] = ["timeout", "maxclients", "client-output-buffer-limit"];

/// Why a command is not run through the proxy, if it is not.
pub(super) fn refusal(spec: &Spec, argv: Argv<'_>) -> Option<String> {
    use Cmd::*;
    let advice = match spec.id {
        Failover | Replicaof | Slaveof => "use 'slotmesh cluster failover' or 'add-node'",
        Migrate | RestoreAsking => "use 'slotmesh cluster move'",
        Shutdown => "connect to the node that is to stop",
        ScriptDebug if is(&argv[2], "no") => return None,
        MemoryStats | LatencyHistogram => "it describes one node, so connect to that",
        ConfigSet => {
            let mut names = argv.iter().skip(2).step_by(2);
            if let Some(name) =
                names.clone().find(|name| CLIENT_SETTINGS.iter().any(|it| is(name, it)))
            {
                return Some(format!(
                    "ERR '{}' is not set through the proxy, which has max-clients and \
                     max-client-buffer, and never closes an idle client",
                    text(name)
                ));
            }
            let name = names.find(|name| NODE_OWN_SETTINGS.iter().any(|own| is(name, own)))?;
            return Some(format!(
                "ERR '{}' is not set through the proxy; connect to each node",
                text(name)
            ));
        }
        _ if spec.route != Route::Refused => return None,
        // Clients know a standalone server by these first words.
        _ if spec.group == Group::Cluster => {
            return Some(
                "ERR This instance has cluster support disabled: it is a slotmesh proxy; \
                 use 'slotmesh cluster', or connect to a node"
                    .into(),
            );
        }
        _ => "connect to a node",
    };
    let name = spec.name.replace('|', " ").to_ascii_uppercase();
    Some(format!("ERR {name} is not available through the proxy; {advice}"))
}

/// The commands whose reply depends on no client and no node.
pub(super) fn describe(_: &mut Worker, _: ClientKey, argv: Argv<'_>, reply: &mut Reply) -> Outcome {
    let spec = command::lookup(argv).map_err(|error| text(&error.message(argv)).into_owned())?;
    match spec.id {
        Cmd::Time => {
            let now = unix_time();
            reply.array(2);
            reply.bulk_integer(now.as_secs() as i64);
            reply.bulk_integer(now.subsec_micros().into());
        }
        Cmd::Role => {
            reply.array(3);
            reply.bulk("master");
            reply.integer(0);
            reply.array(0);
        }
        Cmd::ModuleList => reply.array(0),
        Cmd::ClusterKeyslot => reply.count(Slot::of(&argv[2]).index()),
        _ if spec.word == "help" => command::help(spec.id, reply),
        _ if spec.parent().unwrap_or(spec).id == Cmd::Command => {
            command::describe(spec.id, argv, reply)
        }
        _ => return Err(format!("ERR '{}' is not available through the proxy", spec.name)),
    }
    Ok(())
}
