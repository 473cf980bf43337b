//! Replays the fuzzers' seeds, and the inputs with which they once found a fault.

use std::fs;
use std::path::Path;

fn replay(target: &str, check: fn(&[u8])) {
    let fuzz = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fuzz");
    let seeds = fs::read_dir(fuzz.join("seeds").join(target)).unwrap();
    let regressions = fs::read_dir(fuzz.join("regressions").join(target)).into_iter().flatten();
    for file in seeds.chain(regressions) {
        let path = file.unwrap().path();
        println!("{}", path.display());
        check(&fs::read(path).unwrap());
    }
}

macro_rules! targets {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            replay(stringify!($name), slotmesh_parser_checks::$name::check);
        }
    )*};
}

targets!(aof, bus, lua, nodes_conf, rdb, redis_conf, resp);
