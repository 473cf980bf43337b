//! Runs a script whose calls go wherever their keys live.

use std::time::Duration;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_host::time;
use slotmesh_lua::{Run, Step, Targets};
use slotmesh_protocol::command::Flags;
use slotmesh_protocol::resp::{OwnedArgv, Reply};

use super::replies::encode;
use super::{Abort, Attempt, Encoded, commands};
use crate::clients::Interruption;
use crate::dispatch::{Intent, Nesting, Request};
use crate::node::Node;
use crate::scripting::{self, Policy};

const SET_REPL: Error =
    Error::new("ERR redis.set_repl cannot be used in a script that spans shards");

pub(super) async fn run(attempt: &mut Attempt, request: Request<'_>) -> Result<Encoded, Abort> {
    attempt.record(request);
    let (outer, protocol) = (attempt.caller, attempt.protocol);
    let (spec, argv) = (request.spec, request.argv.to_owned());
    let prepared = attempt.port.ask(move |node| {
        let request = Request::new(spec, argv.argv());
        let (run, policy) = scripting::prepare(node, &outer, request, protocol)?;
        let intent = Intent::of(node, &outer, request);
        let ignores_memory = intent.has(Flags::WRITE) && !intent.has(Flags::DENYOOM);
        Ok((run, policy, ignores_memory, Duration::from_millis(node.settings.busy_reply_threshold)))
    });
    let (mut run, policy, ignores_memory, threshold) = match prepared.await {
        Ok(prepared) => prepared,
        Err::<_, Error>(error) => {
            return Ok(encode(protocol, |reply| reply.error(error.as_bytes())));
        }
    };
    attempt.caller.nesting = Nesting::Script;
    attempt.exempt.set(Flags::DENYOOM, ignores_memory);
    attempt.always_checks_memory = false;
    drive(attempt, &mut run, policy, threshold).await?;
    attempt.always_checks_memory = true;
    (attempt.caller, attempt.protocol, attempt.exempt) = (outer, protocol, Flags::empty());
    Ok(encode(protocol, |reply| run.finish(reply)))
}

/// The node serves everyone else meanwhile, so nobody is told `BUSY`. Past the threshold, a script
/// can be killed even if it has written, since its drafts are simply dropped.
async fn drive(
    attempt: &mut Attempt,
    run: &mut Run,
    mut policy: Policy,
    threshold: Duration,
) -> Result<(), Abort> {
    /// How long it computes before others get a turn.
    const SLICE: Duration = Duration::from_micros(500);
    let started = time::now();
    let mut last_yield = started;
    loop {
        match run.step() {
            Step::Done => return Ok(()),
            Step::Running if time::since(last_yield) < SLICE => {}
            Step::Running => {
                attempt.port.sleep_until(started).await;
                last_yield = time::now();
            }
            Step::CheckAccess => {
                let (caller, argv) = (attempt.caller, run.call().argv().to_owned());
                let answer = attempt.port.ask(move |node| {
                    let mut reply = Reply::default();
                    scripting::answer_access_check(node, &caller, argv.argv(), &mut reply);
                    reply
                });
                run.answer(answer.await.as_bytes());
            }
            Step::Call => {
                let (argv, protocol, targets) = {
                    let call = run.call();
                    (call.argv().to_owned(), call.protocol, call.targets)
                };
                attempt.protocol = protocol;
                let answer = match vet(attempt, &mut policy, argv, targets).await {
                    Ok((spec, argv)) => {
                        attempt.is_script_read = spec.flags.contains(Flags::READONLY);
                        commands::run(attempt, Request::new(spec, argv.argv())).await?
                    }
                    Err(error) => encode(protocol, |reply| reply.error(error.as_bytes())),
                };
                attempt.is_script_read = false;
                run.answer(&answer);
            }
        }
        if !threshold.is_zero() && time::since(started) > threshold {
            attempt.port.is_killable.set(true);
            // What cannot be taken back is finished, whether or not anybody waits for it.
            let ends_it = |how| how != Interruption::Gone || !attempt.is_irrevocable;
            if attempt.port.interruption.get().is_some_and(ends_it) {
                return Err(Abort::Refused("ERR Script killed by user with SCRIPT KILL...".into()));
            }
        }
    }
}

async fn vet(
    attempt: &Attempt,
    policy: &mut Policy,
    argv: OwnedArgv,
    targets: Targets,
) -> CommandResult<(&'static slotmesh_protocol::command::Spec, OwnedArgv)> {
    let (caller, mut copy) = (attempt.caller, *policy);
    let check = move |node: &mut Node| {
        let spec = scripting::check_call(node, &caller, &mut copy, argv.argv()).map(|it| it.spec);
        spec.map(|spec| (spec, argv, copy))
    };
    let (spec, argv, updated) = attempt.port.ask(check).await?;
    *policy = updated;
    if spec.flags.contains(Flags::WRITE) && targets != Targets::all() {
        return Err(SET_REPL);
    }
    Ok((spec, argv))
}
