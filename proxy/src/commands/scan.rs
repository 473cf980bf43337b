//! `SCAN` over all shards, with a cursor below 2^53 that holds all its state.
//!
//! Our nodes walk slots in rising order and keep the slot in the cursor's top bits, so the cursor
//! itself says where to go on. A stock node's cursor means something only to that node, so it is
//! wrapped with the node's rank and a digest of the slot map; if that changes, the scan restarts.

use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::{Argv, OwnedArgv, Value};
use slotmesh_protocol::slot::{CURSOR_SLOT_SHIFT, SLOT_COUNT, Slot};

use super::{Outcome, is};
use crate::forward::{Effect, Plan};
use crate::routes::{Dialect, HUB, Role, Routes};
use crate::task::{Cx, Request, value_of};

const STOCK_CURSOR_BITS: u32 = 35;
const STOCK_RANK_BITS: u32 = 9;
const STOCK_DIGEST_BITS: u32 = 9;
const DEFAULT_COUNT: usize = 10;
/// How many masters one `SCAN` visits while it has fewer keys than were asked for.
const MAX_VISITS: usize = 16;

/// What one master gave.
struct Page {
    keys: Vec<Value>,
    cursor: u64,
    /// Whether the cursor has passed on to another master.
    moved_on: bool,
}

/// The error is a node's own reply.
type Paged = Result<Page, Vec<u8>>;

pub(super) async fn scan(cx: Cx, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let (argv, options) = (argv.argv(), argv.argv().skip(2));
    let mut cursor = parse_cursor(&argv[1]).ok_or("ERR invalid cursor")?;
    let mut pairs = options.iter().step_by(2).zip(options.iter().skip(1).step_by(2));
    let count = pairs.rfind(|(name, _)| is(name, "count")).and_then(|(_, count)| parse_i64(count));
    let count = count.map_or(DEFAULT_COUNT, |count| count as usize);
    let mut keys = Vec::new();
    for _ in 0..MAX_VISITS {
        let page = match cx.routes().dialect {
            Dialect::Mesh => mesh_page(&cx, cursor, options).await,
            Dialect::Cluster => stock_page(&cx, cursor, options).await,
            Dialect::Standalone => ask(&cx, HUB, &[b"SCAN"], cursor, options).await,
        };
        let page = match page {
            Ok(page) => page,
            Err(reply) => return Ok(reply),
        };
        keys.extend(page.keys);
        cursor = page.cursor;
        if cursor == 0 || !page.moved_on || keys.len() >= count {
            break;
        }
    }
    let page = Value::Array(vec![Value::Bulk(cursor.to_string().into()), Value::Array(keys)]);
    Ok(cx.reply(|reply| page.write(reply)))
}

fn parse_cursor(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

async fn ask(cx: &Cx, slot: Slot, name: &[&[u8]], cursor: u64, options: Argv<'_>) -> Paged {
    let cursor = cursor.to_string();
    let mut command = name.to_vec();
    command.push(cursor.as_bytes());
    command.extend(options.iter().map(|option| -> &[u8] { option }));
    let reply = cx.call(Request::new(Plan::to_slot(slot, Effect::Read), command)).await;
    if let Value::Array(fields) = value_of(&reply)
        && let Ok([Value::Bulk(cursor), Value::Array(keys)]) = <[Value; 2]>::try_from(fields)
        && let Some(cursor) = parse_cursor(&cursor)
    {
        return Ok(Page { keys, cursor, moved_on: false });
    }
    Err(reply)
}

async fn mesh_page(cx: &Cx, cursor: u64, options: Argv<'_>) -> Paged {
    let slot_of = |cursor: u64| {
        Slot::new((cursor >> CURSOR_SLOT_SHIFT) as u16 % SLOT_COUNT as u16).unwrap_or(HUB)
    };
    let page = ask(cx, slot_of(cursor), &[b"MESH", b"SCAN"], cursor, options).await?;
    let routes = cx.routes();
    Ok(Page {
        moved_on: routes.owner(slot_of(page.cursor)) != routes.owner(slot_of(cursor)),
        ..page
    })
}

async fn stock_page(cx: &Cx, cursor: u64, options: Argv<'_>) -> Paged {
    let routes = cx.routes();
    let digest = digest_of(&routes);
    let shards = routes.masters().filter_map(|master| match master.role {
        Role::Owner(slot) => Some(slot),
        _ => None,
    });
    let mut shards: Vec<Slot> = shards.collect();
    shards.sort();
    let (rank, inner) = match cursor >> (STOCK_CURSOR_BITS + STOCK_RANK_BITS) == digest {
        true => (
            (cursor >> STOCK_CURSOR_BITS) % (1 << STOCK_RANK_BITS),
            cursor % (1 << STOCK_CURSOR_BITS),
        ),
        false => (0, 0),
    };
    let slot = shards.get(rank as usize).copied().unwrap_or(HUB);
    let page = match routes.owner(slot).is_some_and(|owner| routes.backend(owner).is_ours) {
        true => whole_slot_page(cx, slot, inner, options).await?,
        false => ask(cx, slot, &[b"SCAN"], inner, options).await?,
    };
    let moved_on = page.cursor == 0;
    let rank = rank + u64::from(moved_on);
    if page.cursor >> STOCK_CURSOR_BITS != 0 || rank >> STOCK_RANK_BITS != 0 {
        return Err(cx.reply(|reply| {
            reply.error("ERR the cluster is too large for SCAN through the proxy")
        }));
    }
    let is_over = rank as usize >= shards.len() && digest_of(&cx.routes()) == digest;
    let cursor = (digest << STOCK_RANK_BITS | rank) << STOCK_CURSOR_BITS | page.cursor;
    Ok(Page { cursor: if is_over { 0 } else { cursor }, moved_on, ..page })
}

/// For one of our nodes among stock ones. Its cursor is too wide to be wrapped, so it is scanned
/// past the end of the slot `first`, and only the slot that it has reached is kept.
async fn whole_slot_page(cx: &Cx, master: Slot, first: u64, options: Argv<'_>) -> Paged {
    let (mut keys, mut cursor) = (Vec::new(), (first % SLOT_COUNT as u64) << CURSOR_SLOT_SHIFT);
    loop {
        let page = ask(cx, master, &[b"SCAN"], cursor, options).await?;
        keys.extend(page.keys);
        cursor = page.cursor;
        if cursor == 0 || cursor >> CURSOR_SLOT_SHIFT != first {
            return Ok(Page { keys, cursor: cursor >> CURSOR_SLOT_SHIFT, moved_on: false });
        }
    }
}

/// Never zero, and the same on every proxy for the same masters with the same slots.
fn digest_of(routes: &Routes) -> u64 {
    let mut hash = 0u64;
    let mut previous = None;
    for slot in Slot::all() {
        let owner = routes.owner(slot);
        if std::mem::replace(&mut previous, owner) != owner {
            let node = owner.and_then(|owner| routes.backend(owner).node);
            let name = node.iter().flat_map(|node| node.as_bytes()).map(|&byte| u64::from(byte));
            for part in name.chain([slot.get().into()]) {
                hash = (hash.rotate_left(5) ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            }
        }
    }
    1 + (hash >> 32) % ((1 << STOCK_DIGEST_BITS) - 1)
}
