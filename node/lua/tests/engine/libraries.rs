//! Function libraries.

use std::time::Duration;

use slotmesh_lua::{Flags, Library};

use super::*;

fn load(code: &str) -> Result<Library, String> {
    let code = format!("#!lua name=lib\n{code}");
    Library::load(code.as_bytes(), MEMORY_LIMIT_BYTES, None).map_err(|error| error.0)
}

#[test]
fn functions_are_declared_and_share_their_librarys_locals() {
    let library = load(
        "local n = 0
         redis.register_function('count', function() n = n + 1 return math.abs(n) end)
         redis.register_function{function_name = 'read', callback = function(keys) return {n, #keys} end,
           flags = {'no-writes'}, description = 'reads'}",
    )
    .unwrap();
    let [count, read] = library.functions() else { panic!("two functions") };
    assert_eq!((library.name(), read.name()), ("lib", "read"));
    assert_eq!((read.flags(), read.description()), (Flags::NO_WRITES, Some(&b"reads"[..])));
    assert_eq!(finish(count.start(no_input()).unwrap()), ":1");
    assert_eq!(finish(read.start(no_input()).unwrap()), "*2 :1 :0");
}

#[test]
fn overlapping_calls_each_get_the_library() {
    let code = "redis.register_function('f', function() return redis.call(':5\\r\\n') end)";
    let library = load(code).unwrap();
    let mut first = library.functions()[0].start(no_input()).unwrap();
    assert_eq!(first.step(), Step::Call);
    assert_eq!(finish(library.functions()[0].start(no_input()).unwrap()), ":5");
    first.answer(b":6\r\n");
    assert_eq!(finish(first), ":6");
}

#[test]
fn a_call_can_be_killed_while_its_library_loads_again() {
    let code = "for n = 1, 300 do redis.register_function('f' .. n, function() return 1 end) end";
    let library = load(code).unwrap();
    let _holds_the_loaded_interpreter = library.functions()[0].start(no_input()).unwrap();
    for steps in 1..4 {
        let mut run = library.functions()[0].start(no_input()).unwrap();
        (0..steps).for_each(|_| assert_eq!(run.step(), Step::Running));
        run.kill();
        assert!(finish(run).contains("script: f1, on @user_function:"));
    }
}

#[test]
fn loading_can_only_register() {
    let twice = "redis.register_function('f', function() end) ".repeat(2);
    for (code, error) in [
        ("", "No functions registered"),
        ("(", "Error compiling function: user_function:2:"),
        ("redis.call('ping')", "nonexistent global variable 'call'"),
        ("return math", "nonexistent global variable 'math'"),
        ("x = 1", "modify a readonly table"),
        ("redis.register_function('a b', function() end)", "can only contain letters"),
        ("redis.register_function{function_name = 'f'}", "must get a callback argument"),
        (&twice, "Function already exists in the library"),
    ] {
        let message = load(code).err().unwrap();
        assert!(message.contains(error), "{code}: {message}");
    }
    let late = "local r = redis.register_function r('f', function() r('g', function() end) end)";
    let run = load(late).unwrap().functions()[0].start(no_input()).unwrap();
    assert!(finish(run).contains("can only be called on FUNCTION LOAD"));
}

#[test]
fn loading_has_a_time_limit() {
    let code = b"#!lua name=lib\nwhile true do end";
    let error = Library::load(code, MEMORY_LIMIT_BYTES, Some(Duration::ZERO)).err().unwrap();
    assert!(error.0.ends_with("FUNCTION LOAD timeout"));
}
