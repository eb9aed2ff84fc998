//! The adapters from outside: in virtual time, and over loopback in the conformance suite.

#![cfg(test)]

mod analog_channel;
mod analog_variants;
mod bench;
mod conformance;
mod dmr_alarm;
mod dmr_between_radios;
mod dmr_contention;
mod dmr_emergency;
mod dmr_faults;
mod dmr_login;
mod dmr_next_talker;
mod dmr_peer;
mod dmr_refusals;
mod dmr_routing;
mod dmr_signalling;
mod dmr_speech;
mod dmr_stream_id;
mod dmr_variants;
mod hostile_input;
mod key_checking;
mod p25_bench;
mod p25_captures;
mod p25_emergency;
mod p25_faults;
mod p25_home;
mod p25_priority;
mod p25_procedures;
mod p25_recovery;
mod p25_serving;
mod properties;
mod recorded;
