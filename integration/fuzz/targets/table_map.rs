#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    rowcast::internals::table_map(input);
});
