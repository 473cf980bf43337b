//! Keeps passwords out of what is shown of a request.

use slotmesh_config::NodeSettings;
use slotmesh_protocol::command::Cmd;
use slotmesh_protocol::monitor::REDACTED;

use crate::dispatch::Request;

/// A request's arguments, with a mark in place of each that may be a secret. A malformed request
/// loses too many rather than too few.
pub(super) fn redacted(request: Request<'_>) -> impl Iterator<Item = &[u8]> {
    let shown = move |(index, word)| if is_secret(request, index) { REDACTED } else { word };
    request.argv.iter().enumerate().map(shown)
}

fn is_secret(Request { spec, argv, .. }: Request, index: usize) -> bool {
    let follows = |distance: usize, option: &str| {
        index > distance && argv[index - distance].eq_ignore_ascii_case(option.as_bytes())
    };
    let is_setting =
        |word: &[u8]| NodeSettings::names().any(|name| name.as_bytes().eq_ignore_ascii_case(word));
    match spec.id {
        Cmd::Auth => index >= 1,
        Cmd::AclSetuser => index >= 2,
        // What it tries may be any of the others.
        Cmd::AclDryrun => index >= 4,
        Cmd::Hello => follows(1, "auth") || follows(2, "auth"),
        Cmd::Migrate => follows(1, "auth") || follows(1, "auth2") || follows(2, "auth2"),
        // Where a name is due, a value stands only in a malformed request.
        Cmd::ConfigSet if index >= 3 => {
            let before = &argv[index - 1];
            NodeSettings::is_secret(before) && (index % 2 == 1 || is_setting(before))
        }
        _ => false,
    }
}
