//! Asks one node for its state, again and again, so that a frozen node delays no other.

use std::sync::Arc;
use std::time::Duration;

use slotmesh_protocol::topology::{Address, Node, Topology};
use tokio::sync::watch;
use tokio::task::AbortHandle;

use crate::member::{Access, Info, Member, MemberError};

/// What a node said of itself and of the others.
pub(super) struct Report {
    pub topology: Topology,
    pub myself: Node,
    pub info: Info,
}

/// The latest report, or why there is none.
pub(super) type Outcome = Result<Arc<Report>, String>;

/// The task that polls one address, until this is dropped.
pub(super) struct Poller {
    latest: watch::Receiver<Option<Outcome>>,
    task: AbortHandle,
}

impl Poller {
    pub fn start(address: Address, access: Access, interval: Duration) -> Self {
        let (sender, latest) = watch::channel(None);
        let task = tokio::spawn(async move {
            loop {
                let Err(error) = follow(&address, &access, interval, &sender).await;
                sender.send_replace(Some(Err(error.problem)));
                tokio::time::sleep(interval).await;
            }
        });
        Self { latest, task: task.abort_handle() }
    }

    /// `None` until the first attempt has ended.
    pub fn latest(&self) -> Option<Outcome> {
        self.latest.borrow().clone()
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Polls for as long as one connection lasts.
async fn follow(
    address: &Address,
    access: &Access,
    interval: Duration,
    latest: &watch::Sender<Option<Outcome>>,
) -> Result<std::convert::Infallible, MemberError> {
    let mut member = Member::connect(address, access).await?;
    loop {
        let ((topology, myself), info) = (member.topology().await?, member.info().await?);
        latest.send_replace(Some(Ok(Arc::new(Report { topology, myself, info }))));
        tokio::time::sleep(interval).await;
    }
}
