//! Emergency and imminent peril of the members. The host knows them only as one participant, so
//! who has declared what is kept here.

use super::ConstituentCall;
use crate::{
    LegId, Urgency,
    flow::{CallType, CallTypeUpdate, Flow, Modified, ModifyRequest, ModifyResponse, Refusal},
    system::context::Context,
};

/// Upgrades and cancellations that may be with the host.
const MAX_MODIFIERS: usize = 16;

impl ConstituentCall {
    /// A member asks to upgrade the call or to cancel that. A cancellation is answered here while
    /// another member still declares the urgency.
    pub(super) fn modify_call_type(
        &mut self,
        cx: &mut Context,
        leg: LegId,
        request: ModifyRequest,
        call_type: CallType,
    ) {
        let (Some(member), Some(to_host)) = (self.members.get(&leg), self.to_host) else { return };
        let (user, profile) = (member.user.clone(), cx.settings.profile(&member.user.id));
        let cancels = call_type.urgency() == Urgency::Normal;
        let others_declare = self
            .members
            .iter()
            .any(|(&other, member)| other != leg && member.urgency > Urgency::Normal);
        let outcome = match cancels {
            false if !profile.may_declare_emergency => Err(Refusal::MayNotDeclareEmergency),
            true if member.urgency == Urgency::Normal && !profile.may_modify => {
                Err(Refusal::MayNotModify)
            }
            // One member's cancellation does not end another's emergency.
            true if others_declare && !profile.may_modify => Ok(Modified::default()),
            _ if self.modifiers.len() >= MAX_MODIFIERS => Err(Refusal::TooManyOpen),
            _ => {
                let update = CallTypeUpdate::new(user, self.request.group.clone(), call_type);
                self.modifiers.push_back((leg, update));
                // The host would grant the floor to the leg, while no member is its requester here.
                let request = ModifyRequest { implicit_floor_request: false, ..request };
                return cx.send(to_host, Flow::ModifyRequest(request));
            }
        };
        let stays_urgent = outcome.is_ok();
        cx.send(leg, Flow::ModifyResponse(ModifyResponse::to(&request, outcome)));
        if let (true, Some(member)) = (stays_urgent, self.members.get_mut(&leg)) {
            member.urgency = Urgency::Normal;
            let update = CallTypeUpdate::new(
                user,
                self.request.group.clone(),
                self.request.options.call_type,
            );
            cx.send(leg, Flow::CallTypeUpdate(update));
        }
    }

    /// The host answers in the order of the requests, so this is for the oldest.
    pub(super) fn handle_modify_response(&mut self, cx: &mut Context, response: ModifyResponse) {
        let Some((leg, update)) = self.modifiers.pop_front() else { return };
        if response.result.is_ok() {
            self.announce(cx, &update, Some(leg));
            if let Some(member) = self.members.get_mut(&leg) {
                member.urgency = update.call_type.urgency();
            }
        }
        cx.send(leg, Flow::ModifyResponse(ModifyResponse { requester: update.user, ..response }));
    }

    /// Notes the call's new type, and tells the members.
    pub(super) fn announce(
        &mut self,
        cx: &mut Context,
        update: &CallTypeUpdate,
        except: Option<LegId>,
    ) {
        let options = &mut self.request.options;
        options.also_broadcast = options.is_broadcast() && update.call_type != CallType::Broadcast;
        options.call_type = update.call_type;
        for (&leg, member) in &mut self.members {
            if member.urgency != update.call_type.urgency() {
                member.urgency = Urgency::Normal;
            }
            if Some(leg) != except {
                cx.send(leg, Flow::CallTypeUpdate(update.clone()));
            }
        }
    }
}
