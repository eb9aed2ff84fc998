//! Floor control for the members behind one leg.
//!
//! The host sees one participant, so only one member's request is with it at a time. The others are
//! denied here, unless they are more urgent. What the host says of the floor goes to all members.

use std::{mem, time::Instant};

use super::{ConstituentCall, Requester};
use crate::{
    LegId, Urgency,
    floor::{self, Body, DenyCause, RevokeCause, Taken},
    system::{Output, context::Context, serving::assert_requester},
};

impl ConstituentCall {
    pub(super) fn handle_floor_message(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        mut message: floor::Message,
    ) {
        let Some(to_host) = self.to_host else { return };
        if leg == to_host || self.requester.is_none() {
            self.t103 = Some(now + cx.settings.floor.t103);
        }
        let Some(member) = self.members.get(&leg) else {
            return self.handle_floor_from_host(cx, to_host, message);
        };
        assert_requester(cx, leg, &member.user, &mut message);
        if let Body::Request(_) = message.body {
            self.pre_empt(cx, to_host, member.urgency);
        }
        let is_requester = self.requester.as_ref().is_some_and(|requester| requester.leg == leg);
        match &message.body {
            Body::Request(request) if self.requester.is_none() => {
                let talker = Taken {
                    user: request.user.clone(),
                    functional_alias: request.functional_alias.clone(),
                    ..Taken::default()
                };
                tracing::debug!(call = %self.id, %leg, "floor request passed to the host");
                self.requester = Some(Requester { leg, talker, granted: false });
            }
            // A talker stays the requester until the host says who has the floor next.
            Body::Release(_) if is_requester => {
                drop(self.requester.take_if(|requester| !requester.granted))
            }
            _ if is_requester => {}
            Body::Request(_) => {
                return cx.send_floor(leg, Body::Deny(DenyCause::FLOOR_TAKEN).into());
            }
            Body::Release(_) => {
                // The member repeats its release until it is told the state of the floor.
                if let Some(state) = self.floor_state.clone() {
                    cx.send_floor(leg, state);
                }
                return;
            }
            Body::Granted(_)
            | Body::Taken(_)
            | Body::Deny(_)
            | Body::Idle(_)
            | Body::Revoke(_)
            | Body::QueuePositionRequest(_)
            | Body::QueuePositionInfo { .. }
            | Body::Ack { .. } => return,
        }
        cx.send_floor(to_host, message);
    }

    /// The host cannot choose between two members, so the more urgent one takes the place here.
    fn pre_empt(&mut self, cx: &mut Context, to_host: LegId, urgency: Urgency) {
        let is_outranked = |requester: &mut Requester| {
            self.members.get(&requester.leg).is_some_and(|member| member.urgency < urgency)
        };
        let Some(requester) = self.requester.take_if(is_outranked) else { return };
        tracing::debug!(call = %self.id, leg = %requester.leg, "pre-empted by a more urgent member");
        let verdict = match requester.granted {
            true => Body::Revoke(RevokeCause::PRE_EMPTED),
            false => Body::Deny(DenyCause::FLOOR_TAKEN),
        };
        cx.send_floor(requester.leg, verdict.into());
        cx.send_floor(to_host, Body::Release(requester.talker.user).into());
        cx.outputs.push_back(Output::SpeechChanged(self.id));
    }

    fn handle_floor_from_host(
        &mut self,
        cx: &mut Context,
        to_host: LegId,
        message: floor::Message,
    ) {
        // The host gets one acknowledgement, and not one from each member.
        if let Some(ack) = message.acknowledgement(floor::SOURCE_NON_CONTROLLING) {
            cx.send_floor(to_host, ack);
        }
        let message = floor::Message { ack_required: false, ..message };
        if let Body::Taken(_) | Body::Idle(_) = message.body {
            self.requester.take_if(|requester| requester.granted);
            return self.set_floor_state(cx, message, None);
        }
        let Some(requester) = &mut self.requester else { return };
        let leg = requester.leg;
        cx.send_floor(leg, message.clone());
        match message.body {
            // The host sends no Floor Taken on the winner's leg, so the other members are told from
            // here.
            Body::Granted(granted) if !mem::replace(&mut requester.granted, true) => {
                let body = Body::Taken(Taken { ssrc: granted.ssrc, ..requester.talker.clone() });
                self.set_floor_state(cx, floor::Message { body, ..message }, Some(leg));
            }
            Body::Deny(_) => self.requester = None,
            Body::Request(_)
            | Body::Granted(_)
            | Body::Taken(_)
            | Body::Release(_)
            | Body::Idle(_)
            | Body::Revoke(_)
            | Body::QueuePositionRequest(_)
            | Body::QueuePositionInfo { .. }
            | Body::Ack { .. } => {}
        }
    }

    fn set_floor_state(&mut self, cx: &mut Context, state: floor::Message, except: Option<LegId>) {
        for leg in self.joined().filter(|&leg| Some(leg) != except) {
            cx.send_floor(leg, state.clone());
        }
        self.floor_state = Some(state);
        cx.outputs.push_back(Output::SpeechChanged(self.id));
    }
}
