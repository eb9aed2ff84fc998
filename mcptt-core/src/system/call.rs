//! The three roles that a system can have in a call, behind one interface.

use std::time::Instant;

use super::{
    Role, SpeechPath, constituent::ConstituentCall, context::Context, host::HostedCall,
    serving::ServedCall, status::Outline,
};
use crate::{
    GroupId, LegId, floor,
    flow::{Flow, ReleaseReason},
};

pub(super) trait Call {
    fn role(&self) -> Role;
    fn group(&self) -> Option<&GroupId>;
    fn handle_flow(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow);
    fn handle_floor(&mut self, cx: &mut Context, now: Instant, leg: LegId, message: floor::Message);
    fn handle_speech(&mut self, cx: &mut Context, now: Instant, leg: LegId);
    fn handle_timeout(&mut self, cx: &mut Context, now: Instant);
    fn release(&mut self, cx: &mut Context, reason: ReleaseReason);
    fn poll_timeout(&self) -> Option<Instant>;
    /// Why the call is over, once it is.
    fn ended(&self) -> Option<ReleaseReason>;
    fn outline(&self) -> Outline;
    fn legs(&self) -> Vec<LegId>;
    fn listeners(&self, talker: LegId) -> Vec<LegId>;
    fn speech_paths(&self) -> Vec<SpeechPath>;
}

#[derive(Debug)]
pub(super) enum Kind {
    Hosted(Box<HostedCall>),
    Served(Box<ServedCall>),
    Constituent(Box<ConstituentCall>),
}

impl Kind {
    pub(super) fn call(&self) -> &dyn Call {
        match self {
            Self::Hosted(call) => call.as_ref(),
            Self::Served(call) => call.as_ref(),
            Self::Constituent(call) => call.as_ref(),
        }
    }

    pub(super) fn call_mut(&mut self) -> &mut dyn Call {
        match self {
            Self::Hosted(call) => call.as_mut(),
            Self::Served(call) => call.as_mut(),
            Self::Constituent(call) => call.as_mut(),
        }
    }
}
