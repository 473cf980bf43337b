//! Builds mimalloc with size classes 8 bytes apart up to 64, where its default is 16.
//!
//! Most entries are that small, and a 40-byte one would otherwise take 48. The step is a constant
//! of the C source that `libmimalloc-sys` cannot set, so that crate supplies only the source.

use std::env;
use std::path::PathBuf;

fn main() {
    let include = PathBuf::from(
        env::var_os("DEP_MIMALLOC_INCLUDE_DIR").expect("libmimalloc-sys names its headers' folder"),
    );
    cc::Build::new()
        .include(&include)
        .file(include.with_file_name("src").join("static.c"))
        .define("MI_MAX_ALIGN_SIZE", "8")
        .define("MI_DEBUG", "0")
        .define("MI_BUILD_RELEASE", None)
        .define("NDEBUG", None)
        .flag("-ftls-model=initial-exec")
        .warnings(false)
        .compile("slotmesh_mimalloc");
    println!("cargo::rerun-if-changed=build.rs");
}
