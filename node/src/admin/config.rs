//! `CONFIG`: reading and changing the settings of a running node.

use slotmesh_commands::{CommandResult, Error};
use slotmesh_config::{NodeSettings, SetError};
use slotmesh_protocol::glob;

use super::parts::PARTS;
use crate::access;
use crate::dispatch::Call;
use crate::node::Node;

/// `CONFIG GET pattern...`
pub(super) fn get(node: &mut Node, call: &mut Call) -> CommandResult {
    let mut found: Vec<(&[u8], &str)> = Vec::new();
    for pattern in call.args.rest() {
        let is_plain = !pattern.iter().any(|byte| b"[*?".contains(byte));
        for name in NodeSettings::names() {
            let matches = match is_plain {
                true => pattern.eq_ignore_ascii_case(name.as_bytes()),
                false => glob::matches(pattern, name.as_bytes(), true),
            };
            if matches && !found.iter().any(|(_, earlier)| *earlier == name) {
                // A setting that is asked for by name is answered in the client's spelling.
                found.push((if is_plain { pattern } else { name.as_bytes() }, name));
            }
        }
    }
    call.reply.map(found.len());
    for (spelling, name) in found {
        call.reply.bulk(spelling);
        call.reply.bulk(node.settings.get(name).unwrap_or_default());
    }
    Ok(())
}

/// `CONFIG SET name value [name value]...`, which changes all or none.
pub(super) fn set(node: &mut Node, call: &mut Call) -> CommandResult {
    let pairs = Vec::from_iter(call.args.pairs().map_err(|_| Error::SYNTAX)?);
    let before = node.settings.clone();
    let is_local = node.clients[call.caller.client].is_local();
    let refusal = |error: SetError| Error::text(error.to_string());
    let mut changed = node.settings.set(&pairs, is_local).map_err(refusal)?;
    // As in Redis, naming a certificate's file reads the files again even if the name is the same.
    if pairs.iter().any(|(name, _)| glob::matches(b"tls-*-file", name, true)) {
        changed.push("tls-cert-file");
    }
    node.refresh_rules();
    if let Err(error) = changed.iter().try_for_each(|name| apply(node, name)) {
        node.settings = before;
        for cause in changed.iter().filter_map(|name| apply(node, name).err()) {
            tracing::warn!(%cause, "Cannot put a setting back");
        }
        node.refresh_rules();
        return Err(refusal(error));
    }
    node.refresh_rules();
    // `ACL SETUSER` changes the same password, so even an equal value may be news.
    if pairs.iter().any(|(name, _)| name.eq_ignore_ascii_case(b"requirepass")) {
        access::apply_requirepass(node);
    }
    call.reply.ok();
    Ok(())
}

fn apply(node: &mut Node, name: &str) -> Result<(), SetError> {
    let applied = PARTS.iter().try_for_each(|part| (part.reconfigure)(node, name));
    applied.map_err(|problem| SetError::failed(name, problem))
}

pub(super) fn rewrite(node: &mut Node, call: &mut Call) -> CommandResult {
    access::copy_users_to_settings(node)?;
    node.settings.rewrite().map_err(|error| Error::text(error.to_string()))?;
    tracing::info!("Rewrote the settings file");
    call.reply.ok();
    Ok(())
}

pub(super) fn reset_stats(node: &mut Node, call: &mut Call) -> CommandResult {
    node.data.reset_counters();
    PARTS.iter().for_each(|part| (part.reset_stats)(node));
    call.reply.ok();
    Ok(())
}
