//! Faults that are planted to show that the invariants catch them. Each changes what a node puts
//! out, so the product needs no switch for it.

use bytes::Bytes;
use lmr_adapters::Command;
use mcptt_core::floor::{Body, Granted, Packet};

use super::{cast::Host, trace::Head, world::World};
use crate::{
    media::plan::{Plan, Source},
    node::Output,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// Whoever should be denied or queued is granted, and nobody is revoked.
    EveryoneIsGranted,
    /// Each route also goes to the legs of the node's other calls.
    CallsAreMixed,
    /// The radios' channel is not closed when its lease ends.
    ChannelsStayOpen,
    ByeIsNotAnswered,
    /// An upgrade to an emergency does not say so to partners.
    PartnersMissUpgrades,
    PortsAreKept,
}

impl World {
    pub(super) fn tamper(&self, node: usize, output: Output) -> Option<Output> {
        Some(match (self.fault, output) {
            (Some(Fault::EveryoneIsGranted), Output::Floor { leg, to, bytes }) => {
                let mut packet = Packet::parse(&bytes).unwrap().pop()?;
                match packet.message.body {
                    Body::Revoke(_) => return None,
                    Body::Deny(_) | Body::QueuePositionInfo { .. } => {
                        packet.message.body = Body::Granted(Granted::default())
                    }
                    _ => {}
                }
                Output::Floor { leg, to, bytes: packet.encode() }
            }
            (Some(Fault::CallsAreMixed), Output::Plan(bridge, mut plan)) => {
                let others = self.sites[node].as_ref()?.plans.iter().filter(|it| *it.0 != bridge);
                let legs = others.flat_map(|(_, Plan { legs, .. })| legs).map(|rtp| rtp.leg);
                let first = plan.routes.iter_mut().find(|it| it.source != Source::FailureTone);
                first.into_iter().for_each(|route| route.legs.extend(legs.clone()));
                Output::Plan(bridge, plan)
            }
            (Some(Fault::ChannelsStayOpen), Output::Command(_, Command::Close(_))) => return None,
            (Some(Fault::ByeIsNotAnswered), Output::Sip(transmit))
                if transmit.bytes.starts_with(b"SIP/2.0")
                    && Head::of(&transmit.bytes).header("CSeq").ends_with("BYE") =>
            {
                return None;
            }
            (Some(Fault::PartnersMissUpgrades), Output::Sip(mut transmit))
                if matches!(Host::at(transmit.to.address), Some(Host::Node(_)))
                    && Head::of(&transmit.bytes).header("To").contains("tag=") =>
            {
                let text = str::from_utf8(&transmit.bytes).unwrap();
                transmit.bytes = Bytes::from(text.replace("emergency-ind", "emergency-xxx"));
                Output::Sip(transmit)
            }
            (_, output) => output,
        })
    }
}
