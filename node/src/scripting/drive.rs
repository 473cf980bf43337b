//! Takes a run to its end on this node, with no other command in between.

use std::mem::take;

use slotmesh_commands::{CommandResult, Error, Readers};
use slotmesh_lua::{Run, Step, Targets};
use slotmesh_protocol::resp::Reply;

use super::busy::Watchdog;
use super::{Policy, answer_access_check, check_call, prepare};
use crate::dispatch::{self, Call, Caller, Nesting, Request};
use crate::mesh;
use crate::node::Node;

/// A buffer that one large answer has grown past this is not kept for the next script.
const RETAINED_ANSWER_BYTES: usize = 64 * 1024;

/// The handler of `EVAL`, `EVALSHA`, `FCALL` and their read-only forms.
pub(super) fn run_here(node: &mut Node, call: &mut Call) -> CommandResult {
    let request = call.request();
    let (mut run, policy) = prepare(node, call.caller, request, call.reply.protocol())?;
    drive(node, call.caller.nested(Nesting::Script), request, &mut run, policy);
    let (start, is_counted) = (call.reply.len(), run.relays_error());
    run.finish(call.reply);
    match &call.reply.as_bytes()[start..] {
        [b'-', error @ .., b'\r', b'\n'] if !is_counted => Err(Error::text(error)),
        [b'-', ..] => {
            crate::stats::count_failure(node, request.spec.id, None);
            Ok(())
        }
        _ => Ok(()),
    }
}

/// Steps the run until it is done, or turns out to need other nodes.
fn drive(node: &mut Node, mut caller: Caller, request: Request, run: &mut Run, mut policy: Policy) {
    let mut watchdog = Watchdog::start(node);
    let mut answer = take(&mut node.scripting.answer);
    loop {
        answer.clear();
        match run.step() {
            Step::Done => break,
            Step::Running => {
                node.clock.read();
            }
            Step::CheckAccess => {
                answer_access_check(node, &caller, run.call().argv(), &mut answer);
                run.answer(answer.as_bytes());
            }
            Step::Call => {
                execute_call(node, &mut caller, &mut policy, &run.call(), &mut answer);
                if mesh::has_escaped(node) {
                    break;
                }
                run.hand_answer(answer.buffer_mut());
            }
        }
        if mesh::is_overdue(node) {
            break;
        }
        if watchdog.is_killed(node, &caller, request, &policy) {
            run.kill();
        }
    }
    watchdog.stop(node);
    if answer.buffer_mut().capacity() <= RETAINED_ANSWER_BYTES {
        node.scripting.answer = answer;
    }
}

fn execute_call(
    node: &mut Node,
    caller: &mut Caller,
    policy: &mut Policy,
    call: &slotmesh_lua::Call,
    answer: &mut Reply,
) {
    let request = match check_call(node, caller, policy, call.argv()) {
        Ok(request) => request,
        Err(error) => return answer.error(error.as_bytes()),
    };
    answer.set_protocol(call.protocol);
    node.data.effects().log_for(readers(call.targets));
    dispatch::execute(node, caller, request, answer);
    node.data.effects().log_for(Readers::ALL);
}

/// Who is to hear of a call's effects.
fn readers(targets: Targets) -> Readers {
    Readers { aof: targets.contains(Targets::AOF), replicas: targets.contains(Targets::REPLICAS) }
}
