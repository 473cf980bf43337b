//! No script reaches outside, changes what the next one sees, crashes, or outlasts a kill.

use super::*;

#[test]
fn files_processes_and_environments_are_out_of_reach() {
    for name in "io os debug package require module dofile loadfile print getfenv setfenv newproxy"
        .split(' ')
    {
        assert_fails(&format!("return {name}"), &format!("nonexistent global variable '{name}'"));
    }
}

#[test]
fn globals_and_libraries_cannot_be_changed() {
    for table in "_G redis string table math coroutine cjson cmsgpack struct bit getmetatable('') \
                  getmetatable('').__index getmetatable(_G) rawget(_G,'redis') select(2,pairs(_G))"
        .split_whitespace()
    {
        for attempt in [
            "t.x = 1",
            "t[next(t)] = nil",
            "rawset(t, 'x', 1)",
            "setmetatable(t, {})",
            "table.insert(t, 1)",
        ] {
            assert_fails(&format!("local t = {table} {attempt}"), "modify a readonly table");
        }
    }
    for attempt in ["x = 1", "redis = nil", "loadstring('x = 1')()", "function f() end"] {
        assert_fails(attempt, "modify a readonly table");
    }
    assert_fails("coroutine.wrap(function() x = 1 end)()", "modify a readonly table");
}

#[test]
fn read_only_tables_can_still_be_walked() {
    assert_eq!(eval("local n = 0 for _ in pairs(bit) do n = n + 1 end return n"), ":12");
    assert_gives("rawget(_G, 'type') == type, rawget(_G, 'missing')", "true,nil");
}

#[test]
fn settings_do_not_reach_the_next_script() {
    let engine = Engine::default();
    let tune = "cjson.encode_number_precision(1) collectgarbage('setpause', 5) KEYS[1] = 'x'";
    assert_eq!(finish(start(&engine, tune)), "_");
    let observe = "return {cjson.encode(1.25), collectgarbage('setpause', 200), #KEYS}";
    assert_eq!(finish(start(&engine, observe)), "*3 $4 1.25 :200 :0");
}

#[test]
fn bytecode_is_never_loaded() {
    let dump = "local code = string.dump(function() return 1 end)";
    let refusal = "unexpected symbol near 'char(27)'";
    assert_fails(&format!("{dump} assert(loadstring(code))"), refusal);
    let reader = "function() local piece = code code = nil return piece end";
    assert_fails(&format!("{dump} assert(load({reader}))"), refusal);
    let error = Engine::default().compile(b"\x1bLuaQ\0", MEMORY_LIMIT_BYTES).err().unwrap();
    assert!(error.0.contains(refusal));
}

/// CVE-2025-46817.
#[test]
fn unpack_does_not_overflow() {
    for range in ["0, 2^31 - 1", "-2^31, 2^31 - 1", "-2, 2^31 - 1", "-2^31, -1", "1, 8000"] {
        assert_fails(&format!("return unpack({{1}}, {range})"), "too many results to unpack");
    }
    assert_gives("unpack({[2^31 - 1] = 'last'}, 2^31 - 2, 2^31 - 1)", "nil,last");
}

/// CVE-2025-49844: the name must outlive collections made by the reader or during the parse.
#[test]
fn a_chunk_keeps_its_name_through_collections() {
    let body = "collectgarbage('setpause', 0) collectgarbage('setstepmul', 0)
        for n = 1, 20 do
          local pieces = {'error(\"x\")', 'local a = \"b\" ', ' '}
          local chunk = load(function()
            collectgarbage()
            for k = 1, 9 do local _ = 'junk!!' .. k end
            return table.remove(pieces)
          end)
          assert(select(2, pcall(chunk)) == '(load):1: x')
          chunk = loadstring('local name' .. n .. ' error(\"x\")', '=n' .. n .. '\\0tail')
          assert(select(2, pcall(chunk)) == 'n' .. n .. ':1: x')
        end";
    assert_eq!(eval(body), "_");
}

/// CVE-2025-46819 needs a long bracket of a gigabyte.
#[test]
fn source_too_long_for_the_lexer_is_refused() {
    let body = b"return select(2, loadstring('return [' .. string.rep('=', 2^26)))";
    let script = Engine::default().compile(body, MEMORY_LIMIT_BYTES).unwrap();
    let run = script.start(Input { memory_limit_bytes: 1 << 30, ..no_input() }).unwrap();
    assert!(finish(run).ends_with("source is longer than the limit of 67108864 bytes"));
}

#[test]
fn deep_nesting_is_an_error() {
    let deep = "local t = {} for _ = 1, 1e5 do t = {t} end";
    for (body, message) in [
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() string.gsub('a', '.', f) end f()", "C stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
        ("local function f() table.sort({1, 2}, f) end f()", "C stack overflow"),
        ("assert(loadstring('return ' .. ('('):rep(1e5)))", "too many syntax levels"),
        ("('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("cjson.decode(('['):rep(1e5))", "too many nested data structures (1001)"),
        ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e5))", "too many nested"),
        (&format!("{deep} cjson.encode_max_depth(1e9) cjson.encode(t)"), "excessive nesting"),
        ("cmsgpack.unpack(('\\145'):rep(1e5))", "stack overflow"),
        ("cmsgpack.unpack(('\\1'):rep(1e5))", "stack overflow"),
        ("struct.unpack(('b'):rep(1e5), ('a'):rep(1e5))", "stack overflow"),
        ("redis.call(('*1\\r\\n'):rep(1e5))", "cannot be represented"),
    ] {
        assert_fails(body, message);
    }
    assert!(eval("local t = {} t[1] = t return t").ends_with("-ERR reached lua stack limit"));
}

#[test]
fn the_memory_limit_cannot_be_caught_and_frees_everything() {
    let engine = Engine::default();
    let big = "local big = ('x'):rep(2^20)";
    for body in [
        "local s = 'x' while true do pcall(function() s = s .. s end) end",
        "local t = {} while true do t = {t, 1, 2, 3, 4, 5, 6, 7, 8, 9} end",
        "pcall(string.rep, 'x', 2^30)",
        &format!("{big} pcall(string.gsub, big, '.', big)"),
        &format!("{big} local t = {{big}} t[2] = t return t"),
        &format!("{big} local t = {{}} for n = 1, 99 do t[n] = big end redis.pcall(unpack(t))"),
        &format!("{big} local t = {{}} for n = 1, 99 do t[n] = big end pcall(cmsgpack.pack, t)"),
    ] {
        let reply = finish(start(&engine, body));
        assert!(reply.contains("more than its memory limit of 33554432 bytes"), "{body}: {reply}");
        assert_eq!(engine.memory_bytes(), 0);
    }
    assert_eq!(finish(start(&engine, "return 1")), ":1");
}

#[test]
fn every_endless_loop_pauses_and_can_be_killed() {
    let engine = Engine::default();
    for body in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end xpcall(error, spin)",
        "coroutine.wrap(function() while true do end end)()",
        "local function f(n) if n > 0 then coroutine.wrap(f)(n - 1) coroutine.wrap(f)(n - 1) end end
         f(90)",
        "('a'):rep(99):find(('a*'):rep(99) .. 'b')",
        "('a'):rep(99):gsub(('.-'):rep(99) .. 'b', '')",
        "('('):rep(1e6):match('%b()')",
        "local t = {} t[1] = t t[2] = t return t",
        "local t = {} for n = 1, 9 do t[n] = t end cmsgpack.pack(t)",
        "cjson.encode_sparse_array(false, 0) cjson.encode({[2^31 - 1] = 1})",
        "load(function() return ' ' end)",
        "load(math.random)",
    ] {
        let mut run = start(&engine, body);
        (0..6).for_each(|_| assert_eq!(run.step(), Step::Running, "{body}"));
        run.kill();
        assert!(finish(run).starts_with("-ERR Script killed by user with SCRIPT KILL..."));
    }
    assert_eq!(finish(start(&engine, "return 1")), ":1");
}

#[test]
fn loops_inside_c_are_refused_or_short() {
    assert_fails("table.insert({}, -2^31 + 1, 0)", "too many positions");
    assert_gives("#string.rep('', 2^31 - 1)", "0");
    // CVE-2024-31449.
    assert_gives("bit.tohex(255, -2^31)", "000000FF");
}

#[test]
fn library_functions_survive_any_arguments() {
    let body = r"math.randomseed(7)
        local values = {0, 1, -1, 2, 40, 2^31, -2^31, 2^53, -2^63, 0/0, 1/0, 0.5, '', 'a', '%', '[',
          '(a)%1', '%f[%w]', '()', '\0', 'i0', 'c0', '!4 i3 s', '>I32', '[1,', '\220\255\255', '\129\192\1',
          '{\34a\34:', true, false, type, function() return {} end, cjson.null, {}, {3, 'a', {}}, _G}
        local functions = {redis.sha1hex, redis.error_reply, redis.status_reply, redis.setresp}
        for _, library in ipairs{_G, string, table, math, cjson, cmsgpack, struct, bit, coroutine} do
          for _, f in pairs(library) do
            if type(f) == 'function' and f ~= collectgarbage and f ~= load and f ~= math.randomseed then
              functions[#functions + 1] = f
            end
          end
        end
        for _, f in ipairs(functions) do
          for _ = 1, 400 do
            local arguments = {}
            for n = 1, math.random(0, 4) do arguments[n] = values[math.random(#values)] end
            pcall(f, unpack(arguments))
          end
          values[#values - 1], values[#values - 2] = {3, 'a', {}}, {}
        end
        return #functions > 100";
    assert_eq!(eval(body), ":1");
}
