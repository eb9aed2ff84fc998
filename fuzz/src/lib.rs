//! What the fuzz targets share.

pub mod adapter;
pub mod script;
pub mod sip;
