//! Which failed commands of an AOF stop it from loading.
//!
//! A command is logged because it succeeded, so one that fails on loading leaves the data short of
//! a write, and start-up stops. There is one exception. Some writes are kept out of the AOF on
//! purpose (`redis.set_repl`, `DEBUG POPULATE`), and a later command may then find a key missing or
//! of another type. The node writes [`MAY_FAIL`] before such a write, and from there to the next
//! base passes over errors that are due to the data.
//!
//! Version 0.1 wrote no such annotation, so those errors are passed over after any base that it
//! may have written. Later bases carry [`STRICT`] to tell them apart.

use crate::dispatch::ReplayFailure;
use crate::node::Node;
use crate::persistence::load::Loaded;

pub(super) const MAY_FAIL: &str = "#MAY-FAIL\r\n";
/// The first line of a base that is written as commands. An RDB base has an AUX field instead.
pub(super) const STRICT: &str = "#STRICT\r\n";

pub(super) const REWRITE_ADVICE: &str = "No file has been changed. Start the server that wrote \
    this AOF on it, run BGREWRITEAOF there, and then start slotmesh again";

/// Follows the files of one load.
#[derive(Default)]
pub(super) struct Failures {
    /// Whether errors that are due to the data are passed over.
    may_fail: bool,
    /// The base says that `MAY_FAIL` would have been written.
    is_strict: bool,
    pub(super) skipped: u64,
}

impl Failures {
    pub(super) fn note_rdb_base(&mut self, base: &Loaded) {
        self.may_fail = base.is_by_slotmesh && !base.is_strict_base;
    }

    /// Call it after a base that is written as commands, which does not name its writer.
    pub(super) fn note_plain_base(&mut self) {
        self.may_fail |= !self.is_strict;
    }

    pub(super) fn note_annotation(&mut self, line: &[u8]) {
        self.may_fail |= line == MAY_FAIL.as_bytes();
        self.is_strict |= line == STRICT.as_bytes();
    }

    /// Counts a failure that the load goes on after, or else says what the operator can do.
    pub(super) fn judge(&mut self, node: &Node, failure: &ReplayFailure) -> Result<(), String> {
        let settings = &node.settings;
        if settings.propagation_error_behavior == slotmesh_config::PropagationErrorBehavior::Panic {
            return Err("propagation-error-behavior is panic".into());
        }
        if !(settings.aof_skip_failed_commands || self.may_fail && failure.is_due_to_data()) {
            return Err(format!(
                "{REWRITE_ADVICE}. To load it without the writes that fail, set \
                 aof-skip-failed-commands yes"
            ));
        }
        self.skipped += 1;
        Ok(())
    }
}
