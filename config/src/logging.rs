//! The log level, which is the one setting that belongs to the whole process.

use std::sync::atomic::{AtomicU8, Ordering};

use crate::kind::choice;

choice! {
    /// The least important messages that are logged: tracing's trace, debug, info, warn, or none.
    LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }
}

static CURRENT: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);

impl LogLevel {
    /// Makes this the level of the process's log, from now on.
    pub fn make_current(self) {
        CURRENT.store(self as u8, Ordering::Relaxed);
    }

    /// Whether messages of this level are logged now.
    pub fn is_logged(self) -> bool {
        self as u8 >= CURRENT.load(Ordering::Relaxed)
    }
}
