#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tenure::fuzz::proxy_headers(input));
