//! The three roles that a system can have in a call, behind one interface.

use std::time::Instant;

use super::{
    Role, SpeechPath, constituent::ConstituentCall, context::Context, host::HostedCall,
    serving::ServedCall, status::CallSummary,
};
use crate::{
    GroupId, LegId, floor,
    flow::{Flow, ReleaseReason},
};

/// What [`System`](super::System) needs of a call, whatever its role in it. A call sends through
/// the `Context`, and never removes itself: after each input the system asks for `ended`, and
/// otherwise for `poll_timeout`.
pub(super) trait Call {
    fn role(&self) -> Role;
    /// A served call that a local user has started has none until the host names it.
    fn group(&self) -> Option<&GroupId>;
    fn handle_flow(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow);
    fn handle_floor(&mut self, cx: &mut Context, now: Instant, leg: LegId, message: floor::Message);
    fn handle_speech(&mut self, cx: &mut Context, now: Instant, leg: LegId);
    fn handle_timeout(&mut self, cx: &mut Context, now: Instant);
    fn release(&mut self, cx: &mut Context, reason: ReleaseReason);
    fn poll_timeout(&self) -> Option<Instant>;
    /// Why the call is over, once it is.
    fn ended(&self) -> Option<ReleaseReason>;
    fn summary(&self) -> CallSummary;
    /// The legs that have been answered, and so can carry speech.
    fn legs(&self) -> Vec<LegId>;
    fn listeners(&self, talker: LegId) -> Vec<LegId>;
    fn speech_paths(&self) -> Vec<SpeechPath>;
}

/// A call in its role, for the inputs that only some roles have.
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
