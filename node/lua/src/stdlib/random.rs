//! `math.random`, on POSIX's `lrand48` as in Redis, so that a seed gives the same numbers there.

use crate::vm::Lua;

const MULTIPLIER: u64 = 0x5_DEEC_E66D;
const INCREMENT: u64 = 0xB;
const SEED_LOW_BITS: u64 = 0x330E;
const MAX: u64 = i32::MAX as u64;

/// Changes the `math` library, which is on top.
pub(super) fn amend(lua: &mut Lua) {
    lua.define(&[("random", random), ("randomseed", seed)]);
}

fn seed(lua: &mut Lua) -> i32 {
    let seed = lua.check_integer(1) as u32;
    lua.session().random_state.set(u64::from(seed) << 16 | SEED_LOW_BITS);
    0
}

fn random(lua: &mut Lua) -> i32 {
    let state = &lua.session().random_state;
    state.update(|state| state.wrapping_mul(MULTIPLIER).wrapping_add(INCREMENT) & ((1 << 48) - 1));
    let fraction = ((state.get() >> 17) % MAX) as f64 / MAX as f64;
    let count = lua.argument_count();
    let (low, high) = match count {
        0 => {
            lua.push_number(fraction);
            return 1;
        }
        1 => (1, lua.check_integer(1) as i32),
        2 => (lua.check_integer(1) as i32, lua.check_integer(2) as i32),
        _ => lua.fail("wrong number of arguments"),
    };
    if low > high {
        lua.bad_argument(count, "interval is empty");
    }
    let (low, high) = (f64::from(low), f64::from(high));
    lua.push_number((fraction * (high - low + 1.0)).floor() + low);
    1
}
