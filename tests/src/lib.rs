//! The test rig: real `iwf` processes on loopback, with simulated users around them.
//!
//! Every test begins with a [`Rig`]. This one has a client call an analog channel:
//!
//! ```no_run
//! use iwf_tests::*;
//! use mcptt_core::flow::Participants;
//!
//! # /*
//! #[tokio::test]
//! # */
//! async fn a_channel_hears_the_client_that_calls_it() {
//!     let rig = Rig::new().await;
//!     let iwf = rig.system("lmr.example");
//!     let (channel_table, channel) = rig.analog_channel(iwf.domain).await;
//!     let node = rig.node(iwf, &(channel_table + &iwf.user_table("ana"))).await;
//!     let ana = iwf.client("ana").await;
//!
//!     let call = ana.call(ana.request(Participants::List(vec![radio("marine")]))).await.unwrap();
//!     ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
//!     channel.hears(Clip::Dispatcher).await;
//!
//!     ana.release(&call);
//!     node.wait_until_idle().await;
//! }
//! ```
//!
//! | To start | Call | It gives |
//! |---|---|---|
//! | An `iwf` process | [`Rig::system`], then [`Rig::node`] | A [`Node`], with its log, metrics and admin API |
//! | A client | [`McSystem::client`] | A `Station`, which sends and takes information flows |
//! | A peer | [`McSystem::scripted_peer`] | The same |
//! | Radios | [`Rig::repeater`], [`Rig::analog_channel`], or an `Rfss` with [`p25_table`] | A simulator of [`sim`] |
//! | A peer or client whose SIP the test writes | [`McSystem::raw_peer`], [`McSystem::raw_client`] | A [`RawSip`]; see [`raw`] |
//!
//! Most tests need a gateway with radios and one other party. [`Rig::with_peer`],
//! [`Rig::with_client`] and [`Rig::with_raw_peer`] start all of that in one line.
//!
//! The `iwf` binary is the one that Cargo builds for the gateway's own tests, so run the tests with
//! `--workspace`.

mod mc_system;
mod names;
mod node;
pub mod raw;
mod rig;
mod setup;
mod speech;
mod station;
mod tls;
mod wait;

pub use iwf_gateway::sim::{self, speech::Clip};

pub use self::{
    mc_system::McSystem,
    names::{ENGINE, FIRE, FIRE_PATCH, PASSWORD, TOKEN, id, radio},
    node::{Node, binary, http},
    raw::{Invite, RawLeg, RawSip, SipText, assert_response, connect_from, md5_digest},
    rig::{Rig, p25_table},
    setup::{ClientSetup, PeerSetup, RawPeerSetup},
    speech::{
        Listener, ambe, assert_heard, assert_heard_from, assert_silent, imbe, narrow, played, wide,
    },
    station::{next_alert, restart_station, sip_texts},
    tls::CertificateAuthority,
    wait::{WAIT_TIMEOUT, pause, wait_until, within},
};
