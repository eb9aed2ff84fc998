//! SIP as carriers run it.

mod digest;
mod failover;
mod identities;
mod party;
mod proxies;
mod registrar;
mod reliable_provisionals;
mod srv;
mod tolerance;
