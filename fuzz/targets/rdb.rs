#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| slotmesh_parser_checks::rdb::check(input));
