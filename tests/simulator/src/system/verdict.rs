//! What the checks find.

use std::cell::RefCell;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// An operation on several shards was applied on some of them only.
    TornCommit,
    /// An acknowledged write is missing, where the settings promise that it is not.
    LostWrite,
    /// A write was applied twice, or although its client was told that it was not.
    PhantomWrite,
    /// No single order of the operations explains what the clients saw.
    NotSerializable,
    WrongReply,
    /// A request got no reply, or the cluster did not become whole again.
    Hang,
    ReplicaDiffers,
    LockLeft,
}

impl Kind {
    /// Whether the product is known to have this fault: the commit across shards does not yet survive
    /// the failure of a master or of a link between masters. See docs/guarantees.md.
    pub fn is_known_failure(self) -> bool {
        self == Kind::TornCommit
    }
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub kind: Kind,
    pub detail: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.detail)
    }
}

/// The first finding of each kind.
#[derive(Default)]
pub(super) struct Findings(RefCell<Vec<Finding>>);

impl Findings {
    pub(super) fn add(&self, kind: Kind, detail: String) {
        let mut all = self.0.borrow_mut();
        if all.iter().all(|finding| finding.kind != kind) {
            tracing::error!("{kind:?}: {detail}");
            all.push(Finding { kind, detail });
        }
    }

    pub(super) fn take(&self) -> Vec<Finding> {
        self.0.take()
    }
}
