//! The ISSI's own procedures, as NIST's RFSS and the traced ones use them.

pub(crate) mod far;

mod call_parameters;
mod collisions;
mod group_registration;
mod mute;
mod port_zero;
mod talk_spurts;
mod unit_calls;
mod unit_registration;
mod without_options;
