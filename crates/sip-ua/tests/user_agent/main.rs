//! The endpoint against hand-written messages and against itself in virtual time, and its sockets
//! on loopback.

#![expect(clippy::unwrap_used, reason = "a test helper fails by panicking")]

mod answering;
mod authentication;
mod bench;
mod bindings;
mod bodies;
mod calling;
mod checking;
mod failover;
mod injection;
mod loopback;
mod lossy_network;
mod modifying;
mod properties;
mod refusals;
mod registration;
mod reliable_provisionals;
mod routing;
mod session_timers;
mod sipp;
mod subscriptions;
