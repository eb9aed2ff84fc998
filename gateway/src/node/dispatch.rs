//! Carries the outputs of the procedures to the sides, and those of the sides to the node's queues.

use std::time::Instant;

use iwf_speech::plan::Ports;
use mcptt_core::system::{self, AlertOutcome};
use tracing::{debug, trace, warn};

use super::{
    Node,
    side::{Context, Output, SideOutput},
};

impl Node {
    /// Delivers everything that an input has caused, and everything that this causes in turn.
    ///
    /// A radio answers an invitation or asks for the floor without any network in between, so one
    /// input can go back and forth between the procedures and the sides several times.
    pub(super) fn settle(&mut self, now: Instant, ports: &mut dyn Ports) {
        loop {
            if let Some(output) = self.system.poll_output() {
                self.dispatch(now, ports, output);
            } else if !self.pass_between_sides(now) {
                break;
            }
        }
        self.collect_outputs(now);
        self.meters.observe(&self.system, &self.sides);
    }

    /// Passes on one thing that only the SIP side can find out for the radio side. Returns whether
    /// there was any.
    fn pass_between_sides(&mut self, now: Instant) -> bool {
        let (sip, radios) = (&mut self.sides.sip, &mut self.sides.radios);
        if let Some(leg) = radios.poll_leg_to_check() {
            // A leg that is too young to be checked has only just shown that it is alive.
            if !sip.check_leg(now, leg) {
                radios.handle_leg_confirmed(now, &mut self.system, leg);
            }
        } else if let Some(leg) = sip.poll_confirmed() {
            radios.handle_leg_confirmed(now, &mut self.system, leg);
        } else if let Some(leg) = sip.poll_emergency_shown() {
            if let Some(call) = self.system.call_of(leg) {
                self.upgrades.note_shown(now, call);
            }
            radios.handle_emergency_shown(now, &mut self.system, leg);
        } else {
            return false;
        }
        true
    }

    fn collect_outputs(&mut self, now: Instant) {
        for side in self.sides.all_mut() {
            while let Some(output) = side.poll_output(&self.system) {
                match output {
                    SideOutput::PlanChanged(call) => self.replanning.note_change(now, call),
                    SideOutput::Output(output @ (Output::Sip(_) | Output::Floor { .. })) => {
                        self.signalling.push_back(output)
                    }
                    SideOutput::Output(output) => self.outputs.push_back(output),
                }
            }
        }
    }

    /// Acts on one output of the procedures.
    fn dispatch(&mut self, now: Instant, ports: &mut dyn Ports, mut output: system::Output) {
        self.journal.observe(&self.system, &output);
        self.follow_upgrade(now, &mut output);
        let cx = &mut Context { now, system: &mut self.system, ports };
        match output {
            system::Output::Flow(leg, to, flow) => {
                trace!(?leg, ?to, ?flow, "delivering a flow");
                self.sides.serving(&to).handle_flow(cx, leg, to, flow);
            }
            system::Output::Floor(leg, to, message) => {
                trace!(?leg, ?to, floor = ?message, "delivering floor control");
                self.sides.serving(&to).handle_floor(cx, leg, message);
            }
            system::Output::Message(to, message) => {
                trace!(?to, flow = ?message, "delivering a flow that has no leg");
                self.sides.serving(&to).handle_message(cx, to, message);
            }
            system::Output::Check(leg) => _ = self.sides.sip.check_leg(now, leg),
            system::Output::Alerted(alert, outcome) => {
                if outcome == AlertOutcome::Unreached {
                    self.meters.unreached.increment(1);
                }
                self.sides.sip.answer_alert(now, &alert, &outcome);
            }
            system::Output::PresenceChanged(user) => {
                self.sides.sip.notify_presence(&cx.for_sip(), &user)
            }
            system::Output::SpeechChanged(call) => self.replanning.note_change(now, call),
            system::Output::Refused(call, refusal) => self.sides.sip.count_refusal(&refusal, call),
            system::Output::CallStarted(call, role) => {
                self.journal.open(call);
                self.meters.started(role);
            }
            system::Output::FirstLeg(call, leg) => self.sides.sip.note_call_started(call, leg),
            system::Output::LastStatus(status) => self.journal.note(*status),
            system::Output::CallEnded(call, reason) => {
                let node = self.system.settings().domain.to_string();
                match self.journal.close(call, reason, node, &self.sides.radios) {
                    Some(record) => self.outputs.push_back(Output::Record(record.into())),
                    None => debug!(%call, "the call has no status, and so leaves no record"),
                }
                self.meters.ended(reason);
                // The last plan is empty and frees the call's bridge, so it must not wait.
                self.replanning.end_hold_off(now, call);
            }
            // `follow_upgrade` has acted on it.
            system::Output::Declared(..) => {}
            output => warn!(?output, "an output of the procedures is not handled"),
        }
    }
}
