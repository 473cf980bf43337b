//! Drives `CLUSTER MOVESLOTS`, by which two slotmesh nodes move whole slots by themselves.

use slotmesh_protocol::resp::Value;

use super::Run;
use crate::control::{PATIENCE, POLL, Wait};
use crate::member::Member;
use crate::{Error, MoveRecord, SlotMove, Slots, moves_of};

/// Takes over a move of these slots that is running, and starts one for those that are left.
pub(super) async fn run(run: &Run<'_>, step: &SlotMove) -> Result<(), Error> {
    let mut source = run.connect(&step.from).await?;
    let is_ours = |it: &MoveRecord| {
        !it.has_ended() && it.target == step.to.id && !step.slots.within(&it.slots).is_empty()
    };
    if let Some(running) = moves_of(&mut source).await?.into_iter().find(is_ours) {
        let hold = run.plan.hold.as_deref().unwrap_or("NONE");
        // This is refused if the move has just ended, which `follow` will see.
        source.call(&["CLUSTER", "HOLDMOVE", &running.id, hold]).await?;
        follow(run, &mut source, &running.id).await?;
    }
    let wait = Wait::up_to(PATIENCE);
    while let Some(slots) = left_to_move(run, step, &mut source).await? {
        match source.call(&command(run, step, &slots)).await? {
            Value::Error(busy) if busy.starts_with("TRYAGAIN") => {
                run.pause(&wait, 0.0, format!("{} answers {busy}", step.from)).await?;
            }
            Value::Error(refusal) => return Err(source.error(refusal).into()),
            id => return follow(run, &mut source, id.as_str().unwrap_or_default()).await,
        }
    }
    Ok(())
}

/// The slots that the source still has, once the target has finished with any earlier move.
async fn left_to_move(
    run: &Run<'_>,
    step: &SlotMove,
    source: &mut Member,
) -> Result<Option<Slots>, Error> {
    let (mut target, wait) = (run.connect(&step.to).await?, Wait::up_to(PATIENCE));
    while moves_of(&mut target).await?.iter().any(|it| !it.has_ended()) {
        run.pause(&wait, 0.0, format!("{} is busy with another move", step.to)).await?;
    }
    let slots = step.slots.without(&target.topology().await?.1.slots);
    let strayed = slots.without(&source.topology().await?.1.slots);
    if !strayed.is_empty() {
        return Err(Error::Failed(format!(
            "{} no longer owns slots {}",
            step.from,
            strayed.brief()
        )));
    }
    Ok(Some(slots).filter(|slots| !slots.is_empty()))
}

fn command(run: &Run<'_>, step: &SlotMove, slots: &Slots) -> Vec<String> {
    let mut words = vec!["CLUSTER".into(), "MOVESLOTS".into(), step.to.id.to_string()];
    words.extend(run.plan.rate.iter().flat_map(|rate| ["RATE".into(), rate.to_string()]));
    words.extend(run.plan.hold.iter().flat_map(|stage| ["HOLD".into(), stage.clone()]));
    words.push("SLOTS".into());
    words.extend(slots.bounds());
    words
}

/// Waits for the end of a move. The nodes notice when it stalls, so there is no time limit here.
async fn follow(run: &Run<'_>, source: &mut Member, id: &str) -> Result<(), Error> {
    loop {
        if run.control.is_cancelled() {
            source.query(&["CLUSTER", "CANCELMOVE", id]).await?;
        }
        let record = moves_of(source).await?.into_iter().find(|it| it.id == id);
        let record = record.ok_or_else(|| source.error("it has forgotten the move"))?;
        let failure =
            |cause| Error::Failed(format!("the move of slots {} {cause}", record.slots.brief()));
        match record.stage.as_str() {
            "done" => return Ok(()),
            "cancelled" => return run.control.check().and(Err(failure("was cancelled".into()))),
            "failed" => return Err(failure(format!("failed: {}", record.error))),
            stage => run.report(record.bytes_done as f64 / record.bytes_total.max(1) as f64, stage),
        }
        tokio::time::sleep(POLL).await;
    }
}
