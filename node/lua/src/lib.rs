//! The sandboxed Lua 5.1 engine of a slotmesh node: scripts, function libraries, and all they see.
//!
//! It knows nothing of keys, clients or sockets. Starting a [`Script`] or a [`Function`] gives a
//! [`Run`], which the host steps: each `redis.call` comes out as a request, and the host answers it
//! with RESP bytes whenever it likes. So a script can wait on another node at any point, inside
//! `pcall` too, and any number of runs can be paused at once.
//!
//! Nothing here depends on unwinding, so it works under `panic = "abort"`.
#![cfg_attr(not(test), deny(clippy::disallowed_methods))]

mod flags;
mod jobs;
mod library;
mod redis;
mod run;
mod script;
mod session;
mod stdlib;
mod vm;

pub use flags::Flags;
pub use library::{Function, Library};
pub use run::{Call, Input, Run, Step, Targets};
pub use script::{Engine, Script, Sha};

/// Why code was refused: the text of the error reply, its code included.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

impl Error {
    pub(crate) fn new(message: impl std::fmt::Display) -> Error {
        Error(format!("ERR {message}"))
    }
}
