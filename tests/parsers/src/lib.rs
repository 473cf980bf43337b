//! What must hold of each parser, whatever its input. Each `check` panics if that does not.
//!
//! The fuzz targets in `fuzz/` call these, and so does a test that replays the inputs kept there.
//! A change to how a `check` reads its input must be made to those inputs too.

pub mod aof;
pub mod bus;
pub mod lua;
pub mod nodes_conf;
pub mod rdb;
pub mod redis_conf;
pub mod resp;
