//! The engine through its public interface, with a pretend host.

mod libraries;
mod runs;
mod sandbox;
mod stdlib;

use slotmesh_core::resp::{Argv, Protocol, Reply};
use slotmesh_lua::{Engine, Input, Run, Step};

const MEMORY_LIMIT_BYTES: usize = 32 << 20;

fn no_input() -> Input<'static> {
    let (keys, arguments) = (Argv::default(), Argv::default());
    Input { keys, arguments, protocol: Protocol::Resp3, memory_limit_bytes: MEMORY_LIMIT_BYTES }
}

fn start(engine: &Engine, body: &str) -> Run {
    engine.compile(body.as_bytes(), MEMORY_LIMIT_BYTES).unwrap().start(no_input()).unwrap()
}

/// Steps to the end. Each call is answered with its own first word, taken as RESP.
fn finish(mut run: Run) -> String {
    loop {
        match run.step() {
            Step::Running => {}
            Step::Call | Step::CheckAccess => {
                let answer = run.call().argv()[0].to_vec();
                run.answer(&answer);
            }
            Step::Done => break,
        }
    }
    let mut reply = Reply::new(Protocol::Resp3);
    run.finish(&mut reply);
    String::from_utf8_lossy(reply.as_bytes()).trim_end().replace("\r\n", " ")
}

fn eval(body: &str) -> String {
    finish(start(&Engine::default(), body))
}

#[track_caller]
fn assert_fails(body: &str, message: &str) {
    let reply = eval(body);
    assert!(reply.starts_with('-') && reply.contains(message), "{body}: {reply}");
}

/// Checks the values of an expression, each through `tostring` and joined by commas.
#[track_caller]
fn assert_gives(expression: &str, expected: &str) {
    let body = format!(
        "local function show(...)
           local shown = {{}}
           for n = 1, select('#', ...) do shown[n] = tostring((select(n, ...))) end
           return table.concat(shown, ',')
         end
         return show({expression})"
    );
    let expected = format!("${} {expected}", expected.len());
    assert_eq!(eval(&body), expected.trim_end(), "{expression}");
}
