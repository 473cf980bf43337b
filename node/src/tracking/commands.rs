//! `CLIENT TRACKING`, `CACHING`, `GETREDIR` and `TRACKINGINFO`.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::tracking::{Asked, NO_SUCH_TARGET, describe, make_exception};

use super::{forget_client, options};
use crate::admin;
use crate::clients::ClientId;
use crate::dispatch::Call;
use crate::node::Node;

/// `CLIENT TRACKING ON|OFF [REDIRECT id] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]`
pub(super) fn tracking(node: &mut Node, call: &mut Call) -> CommandResult {
    let id = admin::own_connection(node, call)?.id;
    let switch = call.args.keyword().ok_or(Error::SYNTAX)?;
    let asked = Asked::parse(call.args.rest()).map_err(Error::text)?;
    let find = |number| {
        let target = admin::find_client(node, number).filter(|it| it.is_plain());
        target.map(|it| it.id).ok_or(Error::new(NO_SUCH_TARGET))
    };
    let redirect = asked.redirect.map(find).transpose()?;
    match switch.upper() {
        b"ON" => turn_on(node, id, asked, redirect)?,
        b"OFF" => forget_client(node, id),
        _ => return Err(Error::SYNTAX),
    }
    call.reply.ok();
    Ok(())
}

fn turn_on(node: &mut Node, id: ClientId, asked: Asked, to: Option<ClientId>) -> CommandResult {
    let options = asked.turn_on(options(node, id), to).map_err(Error::text)?;
    options.prefixes.iter().for_each(|prefix| node.tracking.broadcast.join(prefix, id));
    node.clients[id].tracking.0 = Some(Box::new(options));
    node.tracking.clients.insert(id);
    Ok(())
}

/// `CLIENT CACHING YES|NO`
pub(super) fn caching(node: &mut Node, call: &mut Call) -> CommandResult {
    let options = node.clients[call.caller.client].tracking.0.as_deref_mut();
    make_exception(options, call.args.bytes()?).map_err(Error::text)?;
    call.reply.ok();
    Ok(())
}

pub(super) fn get_redirect(node: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.integer(node.clients[call.caller.client].tracking.redirect());
    Ok(())
}

pub(super) fn tracking_info(node: &mut Node, call: &mut Call) -> CommandResult {
    let tracking = &node.clients[call.caller.client].tracking;
    describe(tracking.0.as_deref(), tracking.redirect(), call.reply);
    Ok(())
}
