//! Calls with an RFSS.

mod issi;
mod unit_calls;
