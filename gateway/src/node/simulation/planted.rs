//! Faults that are planted to show that the invariants catch them. Each changes what a node puts
//! out or takes in, so the product needs no switch for it.

use bytes::Bytes;
use iwf_speech::plan::{BridgeId, Plan, Source};
use lmr_adapters::{Command, Event};
use mcptt_core::floor::{Body, Granted, Packet};

use super::{
    cast::{self, Host},
    trace::Head,
    world::World,
};
use crate::node::Output;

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
    /// No invitation gets to a crew.
    CrewsAreNotInvited,
    /// A partner tells the host that whoever leaves is migrating, so the host looks for them.
    LeavingLooksLikeMigration,
    /// What a host sends is not played to a partner's radios.
    CopiesAreNotPlayed,
    /// What a radio says is not played to the other sites of its system.
    RadiosAreNotRelayed,
    /// An alarm is acknowledged at once, and goes no further.
    AlarmsGoNowhere,
    AlarmsAreNotAcknowledged,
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
                let others =
                    self.nodes[node].as_ref()?.speech.plans.iter().filter(|it| *it.0 != bridge);
                let legs = others.flat_map(|(_, Plan { legs, .. })| legs).map(|rtp| rtp.leg);
                if let (BridgeId::Call(_), Some(first)) = (bridge, plan.routes.first_mut()) {
                    first.legs.extend(legs);
                }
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
            (Some(Fault::CrewsAreNotInvited), Output::Sip(transmit))
                if transmit.bytes.starts_with(b"INVITE ")
                    && Host::at(transmit.to.address) == Some(Host::Client(cast::crew(node))) =>
            {
                return None;
            }
            (Some(Fault::LeavingLooksLikeMigration), Output::Sip(mut transmit))
                if transmit.bytes.starts_with(b"BYE ") =>
            {
                // The spaces keep the length of a body.
                let text = str::from_utf8(&transmit.bytes).unwrap();
                transmit.bytes = text.replace(">user_requested<", ">migration     <").into();
                Output::Sip(transmit)
            }
            (Some(Fault::CopiesAreNotPlayed), Output::Plan(bridge, mut plan)) => {
                plan.routes.retain(|route| !matches!(route.source, Source::Copies { .. }));
                Output::Plan(bridge, plan)
            }
            (Some(Fault::RadiosAreNotRelayed), Output::Plan(bridge, mut plan)) => {
                for route in &mut plan.routes {
                    route.radios.retain(|sink| sink.talker.relay_of.is_none());
                }
                Output::Plan(bridge, plan)
            }
            (
                Some(Fault::AlarmsAreNotAcknowledged),
                Output::Command(_, Command::AcknowledgeAlarm { .. }),
            ) => return None,
            (_, output) => output,
        })
    }

    pub(super) fn tamper_with_event(&mut self, lmr: usize, event: Event) -> Option<Event> {
        match (self.fault, event) {
            (Some(Fault::AlarmsGoNowhere), Event::EmergencyAlarm(radio, talkgroup)) => {
                self.command_adapter(lmr, [Command::AcknowledgeAlarm { radio, talkgroup }]);
                None
            }
            (_, event) => Some(event),
        }
    }
}
