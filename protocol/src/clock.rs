//! The time of day. Intervals are measured with `Instant`, which cannot jump.

pub use slotmesh_host::time::unix_time;

pub fn unix_ms() -> u64 {
    unix_time().as_millis() as u64
}
