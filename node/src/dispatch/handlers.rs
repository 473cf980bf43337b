//! Finds the handler of a command that concerns the server rather than keys.

use slotmesh_commands::{CommandResult, Error, index_families};
use slotmesh_protocol::command::{self, Cmd, Spec};

use super::Call;
use crate::node::Node;

/// If it returns an error, whatever it has put in the reply is discarded.
type Handler = fn(&mut Node, &mut Call) -> CommandResult;

/// The handlers of one module.
pub(crate) type Family = &'static [(Cmd, Handler)];

static BY_COMMAND: [Option<Handler>; Cmd::COUNT] = index_families(&[
    crate::access::HANDLERS,
    crate::admin::HANDLERS,
    crate::cluster::HANDLERS,
    crate::insight::HANDLERS,
    crate::memory::HANDLERS,
    crate::mesh::HANDLERS,
    crate::migration::HANDLERS,
    crate::persistence::HANDLERS,
    crate::pubsub::HANDLERS,
    crate::replication::HANDLERS,
    crate::scripting::HANDLERS,
    crate::shutdown::HANDLERS,
    crate::stats::HANDLERS,
    crate::tracking::HANDLERS,
    crate::transaction::HANDLERS,
]);

pub(super) fn find(spec: &Spec) -> Handler {
    BY_COMMAND[spec.id.index()].unwrap_or(if spec.word == "help" { help } else { unsupported })
}

fn help(_: &mut Node, call: &mut Call) -> CommandResult {
    command::help(call.args.spec().id, call.reply);
    Ok(())
}

fn unsupported(_: &mut Node, call: &mut Call) -> CommandResult {
    Err(Error::text(format!("ERR '{}' is not supported by this server", call.args.spec().name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_one_handler() {
        // A command that needs a subcommand never runs as itself.
        let runs = |spec: &&Spec| spec.subcommands().is_empty() || spec.accepts(1);
        let is_amiss = |spec: &&Spec| {
            let of_keys = slotmesh_commands::handler(spec.id).is_some();
            let of_server = BY_COMMAND[spec.id.index()].is_some();
            (of_keys && of_server) || !(of_keys || of_server || spec.word == "help")
        };
        let amiss = command::all().iter().filter(runs).filter(is_amiss);
        assert_eq!(Vec::from_iter(amiss.map(|spec| spec.name)), [""; 0]);
    }
}
