#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    rowcast::internals::json(input);
});
