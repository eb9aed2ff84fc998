//! What the built-in adapters share.
//!
//! | Module | Job |
//! |---|---|
//! | `udp` | The `Machine` trait, and the driver that gives a machine its socket and clock |
//! | `notice` | Log lines about refused traffic, at a bounded rate |
//! | `keys` | Reading an `[[lmr]]` table |
//! | `fixed_remote` | The address of a far end that does not log in |
//! | `resequencer` | Putting received packets back in order |
//! | `pacer` | Sending frames at an even rate |
//! | `tables` | A bounded table whose entries expire |
//! | `fec` | The error-correcting codes of DMR |

pub(crate) mod fec;
pub(crate) mod fixed_remote;
pub(crate) mod keys;
#[doc(hidden)]
pub mod notice;
pub(crate) mod pacer;
pub(crate) mod resequencer;
pub(crate) mod tables;
#[doc(hidden)]
pub mod udp;
