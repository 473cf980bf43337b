//! What a handler is given.

use slotmesh_core::resp::{OwnedArgv, Reply, ReplyBudget};
use slotmesh_store::{Kind, Packing};

use crate::{CommandResult, Db, Error};

/// The reply for an empty string.
pub(crate) const MIN_ITEM_BYTES: usize = "$0\r\n\r\n".len();

/// The fields are separate so that a value borrowed from `db` can be written to `reply`.
pub struct Context<'a> {
    pub db: Db<'a>,
    pub reply: &'a mut Reply,
    pub rng: &'a mut fastrand::Rng,
    pub packing: &'a Packing,
    /// `proto-max-bulk-len`: no command makes a longer string.
    pub max_string_bytes: usize,
    /// For a command that can repeat a value, and so has no bound in the size of the data.
    pub budget: ReplyBudget,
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

/// Adds a value to a reply that can repeat it, unless that would take it past its budget.
#[inline]
pub(crate) fn add_within(
    budget: &mut ReplyBudget,
    reply: &mut Reply,
    value: Option<impl AsRef<[u8]>>,
) -> CommandResult {
    if !budget.spend(value.as_ref().map_or(0, |it| it.as_ref().len()) + MIN_ITEM_BYTES) {
        return Err(Error::REPLY_TOO_LONG);
    }
    reply.bulk_or_null(value);
    Ok(())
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
