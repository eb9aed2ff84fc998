//! The ISSI's procedures as other RFSSs use them.
