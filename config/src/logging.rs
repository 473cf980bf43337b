//! The log's level and format, which are the settings that belong to the whole process.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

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

choice! {
    /// How a message is written. `legacy` is Valkey's word for text.
    LogFormat { Text = "text", Json = "json", Legacy = "legacy" }
}

static IS_JSON: AtomicBool = AtomicBool::new(false);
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

impl LogFormat {
    /// Makes this the format of the process's log, from now on.
    pub fn make_current(self) {
        IS_JSON.store(self == Self::Json, Ordering::Relaxed);
    }

    /// The format of the process's log.
    pub fn current() -> Self {
        if IS_JSON.load(Ordering::Relaxed) { Self::Json } else { Self::Text }
    }
}
