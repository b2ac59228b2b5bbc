#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| scheduler_user::fuzzing::settings(bytes));
