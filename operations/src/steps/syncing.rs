//! Waits until the nodes that a plan has made replicas hold their masters' data.
//!
//! A sync takes as long as its data needs, so there is no limit on one that is running. The wait
//! fails when none has run for a while, or when several have been begun and none has finished.

use std::time::{Duration, Instant};

use slotmesh_protocol::topology::NodeId;

use super::Run;
use crate::control::Wait;
use crate::member::{Info, Member, MemberError};
use crate::{Error, Peer, Progress};

/// A replica tries to connect at least once a second.
const IDLE_PATIENCE: Duration = Duration::from_secs(10);
const MAX_FULL_SYNCS: u64 = 3;

pub(super) async fn await_new_replicas(run: &Run<'_>) -> Result<(), Error> {
    for peer in run.plan.new_replicas() {
        let (mut replica, master) = connect_once_loaded(run, peer).await?;
        // A drained master stays a master unless it has `cluster-allow-replica-migration`.
        if let Some(master) = run.plan.members.iter().find(|it| Some(it.id) == master) {
            await_sync(run, &mut replica, master).await?;
        }
    }
    Ok(())
}

/// Gives the node's master too. A stock node says nothing of the cluster while it loads a snapshot.
async fn connect_once_loaded(
    run: &Run<'_>,
    peer: &Peer,
) -> Result<(Member, Option<NodeId>), Error> {
    let wait = Wait::up_to(Duration::MAX);
    loop {
        let attempt = async {
            let mut member = peer.connect(run.access).await?;
            let master = member.topology().await?.1.master_id;
            Ok::<_, MemberError>((member, master))
        };
        match attempt.await {
            Err(error) if error.is_loading() => {
                pause(run, &wait, format!("{peer} is loading its master's data")).await?;
            }
            outcome => return Ok(outcome?),
        }
    }
}

async fn await_sync(run: &Run<'_>, replica: &mut Member, master: &Peer) -> Result<(), Error> {
    let (mut source, wait) = (run.connect(master).await?, Wait::up_to(Duration::MAX));
    let (address, mut last_activity) = (replica.address().clone(), Instant::now());
    let (mut syncs_before, mut patience) = (None, None);
    loop {
        let own = Info::parse(&replica.run(&["INFO"]).await?);
        let theirs = Info::parse(&source.run(&["INFO"]).await?);
        // Just after a change of master, the link that is up may still be the old one.
        if own.is_in_sync() && theirs.stream_ids().contains(&own.stream_ids()[0]) {
            return Ok(());
        }
        let is_receiving = own.text("master_sync_in_progress") == "1" || own.is_loading();
        let is_queued = theirs.replica_lines().any(|line| !line.contains("state=online"));
        if is_receiving || is_queued {
            last_activity = Instant::now();
        }
        let syncs: u64 = theirs.number("sync_full");
        let begun = syncs.saturating_sub(*syncs_before.get_or_insert(syncs));
        let has_failed_often =
            !is_receiving && begun >= MAX_FULL_SYNCS + theirs.replica_lines().count() as u64;
        // A replica that is backing off from earlier failures gets to try once more.
        let backoff = Duration::from_secs(own.number("master_sync_retry_in_seconds"));
        let patience = *patience.get_or_insert(IDLE_PATIENCE.saturating_add(backoff));
        if has_failed_often || last_activity.elapsed() > patience {
            let cause = match (own.sync_error(), begun) {
                (Some(error), _) => error.into(),
                (None, 0) => "it has not got as far as a full sync; its log says why".into(),
                (None, _) => format!("{begun} full syncs have failed; the logs of both say why"),
            };
            return Err(Error::Failed(format!(
                "{address} is now a replica of {master}, but cannot sync with it: {cause}"
            )));
        }
        let doing = match own.sync_error() {
            _ if is_receiving => format!("{address} is receiving the data of {master}"),
            Some(error) => format!("{address} has not synced: {error}"),
            None => format!("{address} is waiting for the data of {master}"),
        };
        pause(run, &wait, doing).await?;
    }
}

/// The steps before say nothing of how long a sync takes, so this gives no estimate.
async fn pause(run: &Run<'_>, wait: &Wait, doing: String) -> Result<(), Error> {
    run.control.check()?;
    run.control.report(&Progress { remaining_ms: None, ..run.progress(0.5, &doing) });
    wait.pause(doing).await
}
