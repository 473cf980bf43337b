//! Typed settings of every slotmesh role, and their readers.
//!
//! Each role declares its settings once, in a table. The struct, its defaults, the readers of
//! YAML, redis.conf syntax and flags, `--help`, and `CONFIG GET`, `SET` and `REWRITE` all derive
//! from that table. This crate knows nothing of what a setting does.

mod dashboard;
mod error;
mod kind;
mod logging;
mod node;
mod proxy;
mod secret;
mod sentinel;
mod source;
mod table;
mod tls;

pub use dashboard::DashboardSettings;
pub use error::{Error, Origin};
pub use kind::parse_size;
pub use logging::{LogFormat, LogLevel};
pub use node::*;
pub use proxy::{Consistency, ProxySettings, ReadFrom};
pub use secret::{Fetched, read_secret_file};
pub use sentinel::*;
pub use source::take_switch;
