//! What a handler is given.

use slotmesh_protocol::resp::{OwnedArgv, Reply};
use slotmesh_store::{Kind, Packing};

use crate::Db;

/// The fields are separate so that a value borrowed from `db` can be written to `reply`.
pub struct Context<'a> {
    pub db: Db<'a>,
    pub reply: &'a mut Reply,
    pub rng: &'a mut fastrand::Rng,
    pub packing: &'a Packing,
    /// `proto-max-bulk-len`: no command makes a longer string.
    pub max_string_bytes: usize,
    /// Unix time, which stands still for the length of a command, transaction or script.
    pub now_ms: u64,
    pub(crate) wait: Option<Box<Wait>>,
}

impl Context<'_> {
    /// Says that a blocking command found nothing.
    ///
    /// The handler still writes the reply that it gives where it cannot block, as in a
    /// transaction. Elsewhere the server discards that reply, and runs the command again when one
    /// of the keys changes. A wait that times out is answered with a null array.
    pub fn wait_for(&mut self, wait: Wait) {
        self.wait = Some(Box::new(wait));
    }
}

/// What a blocked command waits for.
#[derive(Clone)]
pub struct Wait {
    pub keys: OwnedArgv,
    /// Only a key of this kind wakes the command.
    pub kind: Kind,
    /// `None` is for ever.
    pub timeout_ms: Option<u64>,
    /// A key that is deleted or changes its kind wakes it too, as `XREADGROUP` needs.
    pub wakes_on_loss: bool,
    /// The command to run on waking, if not the same one: `XREAD` replaces `$` by an ID.
    pub retry_as: Option<OwnedArgv>,
}

impl Wait {
    pub fn new<'k>(
        keys: impl IntoIterator<Item = &'k [u8]>,
        kind: Kind,
        timeout_ms: Option<u64>,
    ) -> Self {
        let keys = keys.into_iter().collect();
        Wait { keys, kind, timeout_ms, wakes_on_loss: false, retry_as: None }
    }
}
