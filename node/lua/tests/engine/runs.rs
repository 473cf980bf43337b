//! Pausing, resuming and dropping runs, and conversions to and from RESP.

use slotmesh_core::resp::OwnedArgv;
use slotmesh_lua::{Flags, Targets};

use super::*;

fn step_to_call(run: &mut Run) -> String {
    while run.step() == Step::Running {}
    let call = run.call();
    call.argv().iter().map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_script_waits_inside_pcall_callbacks_and_coroutines() {
    let body = "local ask = function(x) return redis.call('ask', x) end
        local _, a = pcall(ask, 1)
        local b = string.gsub('2', '.', ask)
        local c = coroutine.wrap(ask)(3)
        local d = setmetatable({}, {__index = function(_, k) return ask(k) end})[4]
        return a .. b .. c .. d";
    let mut run = start(&Engine::default(), body);
    for n in 1..=4 {
        assert_eq!(step_to_call(&mut run), format!("ask {n}"));
        run.answer(format!(":{}\r\n", n * 2).as_bytes());
    }
    assert_eq!(finish(run), "$4 2468");
}

#[test]
fn paused_runs_keep_their_own_keys_and_may_be_dropped() {
    let engine = Engine::default();
    let body = b"return {redis.call('get', KEYS[1]), KEYS[1], ARGV[1]}";
    let script = engine.compile(body, MEMORY_LIMIT_BYTES).unwrap();
    let begin = |n: usize| {
        let words: OwnedArgv = [format!("k{n}"), format!("a{n}")].into_iter().collect();
        let (keys, arguments) = (words.argv().take(1), words.argv().skip(1));
        let mut run = script.start(Input { keys, arguments, ..no_input() }).unwrap();
        assert_eq!(step_to_call(&mut run), format!("get k{n}"));
        run
    };
    let mut runs: Vec<Run> = (0..5).map(begin).collect();
    runs[2] = begin(2);
    for (n, mut run) in runs.into_iter().enumerate().rev() {
        run.answer(b":7\r\n");
        assert_eq!(finish(run), format!("*3 :7 $2 k{n} $2 a{n}"));
    }
}

#[test]
fn a_run_dropped_at_a_call_leaves_its_interpreter_unless_it_resists() {
    for (body, is_kept) in [
        ("redis.pcall('a') redis.call('b')", true),
        ("while true do pcall(redis.call, 'a') end", true),
        ("while true do xpcall(function() redis.call('a') end, type) end", false),
        (
            "coroutine.resume(coroutine.create(function() redis.call('a') end)) while true do end",
            false,
        ),
    ] {
        let engine = Engine::default();
        assert_eq!(step_to_call(&mut start(&engine, body)), "a");
        assert_eq!(engine.memory_bytes() > 0, is_kept, "{body}");
        assert_eq!(finish(start(&engine, "return redis.call(':1\\r\\n')")), ":1");
    }
}

#[test]
fn calls_carry_the_chosen_protocol_and_targets_for_one_run_only() {
    let engine = Engine::default();
    let body = "redis.setresp(3) redis.set_repl(redis.REPL_AOF) redis.call(':1\\r\\n', 1e15, 0.1)";
    let mut run = start(&engine, body);
    assert_eq!(step_to_call(&mut run), ":1\r\n 1000000000000000 0.1");
    assert_eq!((run.call().protocol, run.call().targets), (Protocol::Resp3, Targets::AOF));
    run.answer(b":1\r\n");
    finish(run);
    let mut run = start(&engine, "redis.call('x')");
    step_to_call(&mut run);
    assert_eq!((run.call().protocol, run.call().targets), (Protocol::Resp2, Targets::all()));
}

#[test]
fn every_reply_type_survives_the_way_through_lua() {
    for reply in [
        ":-3",
        "+OK",
        "$2 hi",
        "_",
        "#t",
        "#f",
        ",1.5",
        ",inf",
        "(123",
        "=6 txt:hi",
        "*2 :1 *1 $1 a",
        "%1 $1 a :1",
        "~1 $1 a",
    ] {
        let wire = reply.replace(' ', "\\r\\n");
        assert_eq!(eval(&format!("redis.setresp(3) return redis.call('{wire}\\r\\n')")), reply);
    }
    assert_eq!(eval("return {1.9, true, false, 'x', nil, 2}"), "*4 :1 :1 _ $1 x");
    assert_gives("redis.call('$-1\\r\\n'), redis.call('*-1\\r\\n')", "false,false");
}

#[test]
fn errors_say_where_they_happened() {
    let sha = |body: &str| slotmesh_lua::Sha::of(body.as_bytes());
    for (body, message, line) in [
        ("\nerror('no')", "ERR user_script:2: no", 2),
        ("#!lua\n\nredis.call('-WRONGTYPE no\\r\\n')", "WRONGTYPE no", 3),
        ("error({})", "ERR unknown error", 1),
        ("redis.call({})", "ERR Lua redis lib command arguments must be strings or integers", 1),
    ] {
        assert_eq!(
            eval(body),
            format!("-{message} script: {}, on @user_script:{line}.", sha(body))
        );
    }
    assert_eq!(eval("return redis.pcall('-WRONGTYPE no\\r\\n')"), "-WRONGTYPE no");
    assert_eq!(eval("return redis.error_reply('one')"), "-ERR one");
    assert_eq!(eval("return {ok = 'a\\r\\n+b'}"), "+a  +b");
    assert_gives("pcall(redis.call, '-ERR no\\r\\n')", "false,ERR no");
}

#[test]
fn a_call_takes_as_many_arguments_as_unpack_gives() {
    let body = "local t = {'*1\\r\\n*1\\r\\n:1\\r\\n'} for n = 2, 7990 do t[n] = n end
        return redis.call(unpack(t))";
    assert_eq!(eval(body), "*1 *1 :1");
}

#[test]
fn the_first_line_declares_flags() {
    let compile = |body: &str| {
        let script = Engine::default().compile(body.as_bytes(), MEMORY_LIMIT_BYTES);
        script.map(|script| script.flags()).map_err(|error| error.0)
    };
    assert_eq!(compile("return 1"), Ok(None));
    assert_eq!(compile("#!lua flags=\nreturn 1"), Ok(Some(Flags::empty())));
    let both = Flags::NO_WRITES | Flags::ALLOW_STALE;
    assert_eq!(compile("#!lua flags=no-writes,allow-stale\n"), Ok(Some(both)));
    for (body, error) in [
        ("#!lua", "Invalid script shebang"),
        ("#!js\n", "Unexpected engine in script shebang: #!js"),
        ("#!lua a=b\n", "Unknown lua shebang option: a=b"),
        ("#!lua flags=x\n", "Unexpected flag in script shebang: x"),
        (
            "(",
            "Error compiling script (new function): user_script:1: unexpected symbol near '<eof>'",
        ),
    ] {
        assert_eq!(compile(body), Err(format!("ERR {error}")));
    }
}

#[test]
fn scripts_that_have_run_do_not_use_up_the_memory_of_later_ones() {
    let (engine, padding) = (Engine::default(), "x".repeat(1 << 20));
    for number in 0..40 {
        assert_eq!(finish(start(&engine, &format!("return #'{number:02}{padding}'"))), ":1048578");
    }
}
