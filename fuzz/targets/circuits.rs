#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| remark_settings::exercise::circuits(input));
