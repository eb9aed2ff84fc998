//! Calls with an RFSS.

mod issi;
