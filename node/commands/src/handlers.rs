//! Finds the function that runs a command of the table.

use slotmesh_core::command::Cmd;

use crate::{Args, CommandResult, Context};

/// Runs one command. `Args` starts after the name (and subcommand), and the arity is checked.
/// If it returns an error, whatever it has put in the reply is discarded.
pub type Handler = fn(&mut Context, &mut Args) -> CommandResult;

/// The handlers of one family of commands.
pub(crate) type Family = &'static [(Cmd, Handler)];

const FAMILIES: &[Family] = &[
    crate::bitmaps::HANDLERS,
    crate::dump::HANDLERS,
    crate::geo::HANDLERS,
    crate::hashes::HANDLERS,
    crate::hyperloglog::HANDLERS,
    crate::keys::HANDLERS,
    crate::lists::HANDLERS,
    crate::sets::HANDLERS,
    crate::sort::HANDLERS,
    crate::sorted_sets::HANDLERS,
    crate::streams::HANDLERS,
    crate::strings::HANDLERS,
];

static BY_COMMAND: [Option<Handler>; Cmd::COUNT] = index_families(FAMILIES);

/// The handler of a data command, or `None` for a command that the server itself runs.
#[inline]
pub fn handler(cmd: Cmd) -> Option<Handler> {
    BY_COMMAND[cmd as usize]
}

/// Lays out families of handlers by command. A command listed twice fails the build.
pub const fn index_families<H: Copy>(families: &[&[(Cmd, H)]]) -> [Option<H>; Cmd::COUNT] {
    let mut table = [None; Cmd::COUNT];
    let mut family = 0;
    while family < families.len() {
        let mut row = 0;
        while row < families[family].len() {
            let (cmd, handler) = families[family][row];
            assert!(table[cmd as usize].is_none(), "a command has two handlers");
            table[cmd as usize] = Some(handler);
            row += 1;
        }
        family += 1;
    }
    table
}
