//! Returns freed memory to the system.
//!
//! The allocator does so only while it is being used, so an idle process would stay at its peak.

use std::time::Duration;
use std::{io, thread};

use slotmesh_node::heap;

const INTERVAL: Duration = Duration::from_secs(1);
/// Less than this is left to the allocator, as its pages are soon needed again.
const MIN_FREE_BYTES: usize = 32 << 20;

pub fn keep_returning() -> io::Result<()> {
    let body = || {
        loop {
            thread::sleep(INTERVAL);
            if heap::resident_bytes() > heap::used_bytes() + MIN_FREE_BYTES {
                heap::release_free_pages();
            }
        }
    };
    thread::Builder::new().name("memory".into()).spawn(body).map(drop)
}
