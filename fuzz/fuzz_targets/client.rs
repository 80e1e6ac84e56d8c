//! The client's state machine in every round, against a server that sends anything.
#![no_main]

libfuzzer_sys::fuzz_target!(|script: &[u8]| fastsecagg_fuzz::aggregate(script, false));
