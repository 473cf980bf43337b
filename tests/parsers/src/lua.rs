//! The Lua libraries' decoders give a value or an error, within a script's memory limit, and what
//! they decode can be encoded and decoded again.

use slotmesh_lua::{Engine, Input, Script, Step};
use slotmesh_protocol::resp::{Argv, OwnedArgv, Protocol, Reply, frame_len};

const MEMORY_LIMIT_BYTES: usize = 16 << 20;
/// A pattern may take any time, so long as the script can be stopped meanwhile.
const MAX_STEPS: usize = 50;
const BROKEN: &[u8] = b"+broken\r\n";

/// `ARGV` is the input, its first line, and its other lines.
const SCRIPTS: [&str; 6] = [
    "local value = cjson.decode(ARGV[1])
     local text = cjson.encode(value)
     return pcall(cjson.decode, text) and {value} or {ok = 'broken'}",
    "local values = {cmsgpack.unpack(ARGV[1])}
     local ok, problem = pcall(cmsgpack.unpack, cmsgpack.pack(values))
     -- As in Redis, a table that is nested too deeply is packed as nil, even if it is a key.
     return (ok or tostring(problem):find('index is nil')) and values or {ok = 'broken'}",
    "local offset = tonumber(ARGV[2]) or 0
     return {{pcall(cmsgpack.unpack_one, ARGV[3], offset)},
             {cmsgpack.unpack_limit(ARGV[3], 3, offset)}}",
    "pcall(struct.size, ARGV[2])
     pcall(struct.unpack, ARGV[2], ARGV[3], tonumber(ARGV[3]))
     return struct.pack(ARGV[2], struct.unpack(ARGV[2], ARGV[3]))",
    "local pattern, text = ARGV[2], ARGV[3]
     for _ in text:gmatch(pattern) do end
     return {{text:find(pattern)}, {text:find(pattern, -3, true)}, {text:match(pattern, 2)}}",
    "local pattern, text = ARGV[2], ARGV[3]
     return {{text:gsub(pattern, {a = 'b'})}, {text:gsub(pattern, string.len)},
             {text:gsub(pattern, text:sub(-6))}}",
];

thread_local! {
    static COMPILED: [Script; SCRIPTS.len()] = {
        let engine = Engine::default();
        SCRIPTS.map(|body| engine.compile(body.as_bytes(), MEMORY_LIMIT_BYTES).expect("valid Lua"))
    };
}

/// The first byte, a digit from 0, chooses one of [`SCRIPTS`] to be given the rest.
pub fn check(input: &[u8]) {
    let Some((&choice, input)) = input.split_first() else { return };
    let mut lines = input.splitn(2, |&byte| byte == b'\n');
    let (first, others) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
    let arguments = OwnedArgv::from_iter([input, first, others]);
    let input = Input {
        keys: Argv::default(),
        arguments: arguments.argv(),
        protocol: Protocol::Resp3,
        memory_limit_bytes: MEMORY_LIMIT_BYTES,
    };
    let index = usize::from(choice) % SCRIPTS.len();
    let mut run = COMPILED.with(|scripts| scripts[index].start(input)).expect("an interpreter");
    if (0..MAX_STEPS).any(|_| run.step() == Step::Done) {
        let mut reply = Reply::new(Protocol::Resp3);
        run.finish(&mut reply);
        assert_eq!(frame_len(reply.as_bytes()), Ok(Some(reply.len())));
        assert_ne!(reply.as_bytes(), BROKEN);
    }
}
