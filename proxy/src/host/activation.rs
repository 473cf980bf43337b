//! Takes the listening sockets that systemd passes to a socket-activated service.
//!
//! Invariant: `LISTEN_PID` names this process only if its parent left it `LISTEN_FDS` descriptors
//! from number 3 on. Nothing else in the process knows of them, and they are taken once.
#![allow(unsafe_code)]

use std::os::fd::{FromRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use socket2::Socket;

const FIRST_DESCRIPTOR: RawFd = 3;
const MAX_SOCKETS: RawFd = 64;

static IS_TAKEN: AtomicBool = AtomicBool::new(false);

pub(crate) fn take_sockets() -> Vec<Socket> {
    let number = |name| std::env::var(name).ok()?.parse::<RawFd>().ok();
    let is_for_us = number("LISTEN_PID").is_some_and(|pid| pid as u32 == std::process::id());
    if !is_for_us || IS_TAKEN.swap(true, Ordering::Relaxed) {
        return Vec::new();
    }
    let count = number("LISTEN_FDS").unwrap_or(0).clamp(0, MAX_SOCKETS);
    // SAFETY: by the invariant, each is open and has no other owner.
    (0..count).map(|index| unsafe { Socket::from_raw_fd(FIRST_DESCRIPTOR + index) }).collect()
}
