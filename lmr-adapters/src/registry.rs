//! The adapters that come with this crate.

use crate::AdapterKind;

/// Every built-in kind of LMR system. An application may add its own to the list.
pub fn kinds() -> Vec<AdapterKind> {
    vec![
        crate::dmr_homebrew::KIND, // MMDVM repeaters, HBlink, BrandMeister
        crate::p25_issi::KIND,     // P25 cores
        crate::usrp::KIND,         // analog channels
    ]
}
