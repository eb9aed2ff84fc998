//! One MC system: the host of its own calls, and the server of its users in the calls of others.

mod context;
mod host;
mod output;
mod serving;
mod settings;

use std::{collections::BTreeMap, time::Instant};

pub use output::{Output, Party, Role, SpeechPath};
pub use settings::{Peer, Policy, Profile, Settings};

use self::{context::Context, host::HostedCall, serving::ServedCall};
use crate::{
    CallId, Domain, GroupId, LegId, floor,
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, Flow, IwfAdHocGroupCallRequest,
        Participants, Refusal, ReleaseReason,
    },
    timers::Timers,
};

/// An ad hoc group ID means something only together with the system that hosts its call.
type GroupKey = (Domain, GroupId);

/// What [`System`] asks of a call, whichever its role in it.
trait Call: std::fmt::Debug + Send {
    fn role(&self) -> Role;
    fn handle_flow(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow);
    fn handle_floor(&mut self, cx: &mut Context, now: Instant, leg: LegId, message: floor::Message);
    fn handle_speech(&mut self, cx: &mut Context, now: Instant, leg: LegId);
    fn handle_timeout(&mut self, cx: &mut Context, now: Instant);
    fn release(&mut self, cx: &mut Context, reason: ReleaseReason);
    fn poll_timeout(&self) -> Option<Instant>;
    /// Why the call is over, once it is.
    fn ended(&self) -> Option<ReleaseReason>;
    fn legs(&self) -> Vec<LegId>;
    fn listeners(&self, talker: LegId) -> Vec<LegId>;
    fn speech_paths(&self) -> Vec<SpeechPath>;
}

#[derive(Debug)]
struct Entry {
    key: GroupKey,
    call: Box<dyn Call>,
}

/// The call procedures of one MC system. Drain [`Self::poll_output`] after every input.
#[derive(Debug)]
pub struct System {
    cx: Context,
    calls: BTreeMap<CallId, Entry>,
    groups: BTreeMap<GroupKey, CallId>,
    timers: Timers<CallId>,
    last_call: u64,
}

impl System {
    /// A system with no calls. Group IDs and SSRCs derive from `seed`, so vary it between runs.
    pub fn new(settings: Settings, seed: u64) -> Self {
        let (calls, groups, timers) = Default::default();
        Self { cx: Context::new(settings, seed), calls, groups, timers, last_call: 0 }
    }

    /// The request or invitation with which an authenticated party opens a leg. Gives that leg.
    pub fn handle_request(&mut self, now: Instant, from: Party, request: Flow) -> LegId {
        let leg = self.cx.open(from.clone(), None);
        let (call, refused) = match &request {
            Flow::CallRequest(request) => {
                (self.host(now, &from, request), (request.caller.clone(), None))
            }
            Flow::Invitation(request) => {
                (self.serve(&from, request), (request.caller.clone(), Some(request.group.clone())))
            }
            _ => {
                self.cx.legs.remove(&leg);
                return leg;
            }
        };
        match (call, refused) {
            (Ok(call), _) => {
                self.cx.assign(leg, call);
                self.handle_flow(now, leg, request);
            }
            (Err(refusal), (caller, group)) => {
                self.cx.respond(leg, AdHocGroupCallResponse::new(caller, group, Err(refusal)));
            }
        }
        leg
    }

    /// A further flow on a leg. One that the state of the leg does not allow is ignored.
    pub fn handle_flow(&mut self, now: Instant, leg: LegId, flow: Flow) {
        self.with_call(self.call_of(leg), |call, cx| call.handle_flow(cx, now, leg, flow));
    }

    /// A floor control message on a leg.
    pub fn handle_floor(&mut self, now: Instant, leg: LegId, message: floor::Message) {
        self.with_call(self.call_of(leg), |call, cx| call.handle_floor(cx, now, leg, message));
    }

    /// Speech is arriving on a leg. Report it when it starts, and a few times a second after that.
    pub fn handle_speech(&mut self, now: Instant, leg: LegId) {
        self.with_call(self.call_of(leg), |call, cx| call.handle_speech(cx, now, leg));
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(id) = self.timers.pop_due(now) {
            self.with_call(Some(id), |call, cx| call.handle_timeout(cx, now));
        }
    }

    /// Releases every hosted call, and leaves every served one.
    pub fn release_all(&mut self, reason: ReleaseReason) {
        for id in self.calls.keys().copied().collect::<Vec<_>>() {
            self.with_call(Some(id), |call, cx| call.release(cx, reason));
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    /// The next thing for the node to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.cx.settings
    }

    /// The number of calls.
    pub fn call_count(&self) -> usize {
        self.calls.len()
    }

    /// The call of a leg, until the leg ends.
    pub fn call_of(&self, leg: LegId) -> Option<CallId> {
        self.cx.legs.get(&leg)?.call
    }

    /// What this system is to a call.
    pub fn role(&self, call: CallId) -> Option<Role> {
        self.calls.get(&call).map(|entry| entry.call.role())
    }

    /// The legs of a call that have been answered.
    pub fn legs(&self, call: CallId) -> Vec<LegId> {
        self.calls.get(&call).map(|entry| entry.call.legs()).unwrap_or_default()
    }

    /// Who hears whom in a call. The host has one path, from the floor holder. A serving system
    /// has one each way for each of its users, and leaves it to the host to police them.
    pub fn speech_paths(&self, call: CallId) -> Vec<SpeechPath> {
        self.calls.get(&call).map(|entry| entry.call.speech_paths()).unwrap_or_default()
    }

    /// The legs to which speech on `talker` goes.
    pub fn listeners(&self, talker: LegId) -> Vec<LegId> {
        let entry = self.call_of(talker).and_then(|call| self.calls.get(&call));
        entry.map(|entry| entry.call.listeners(talker)).unwrap_or_default()
    }

    /// The hosted call that a request starts or rejoins.
    fn host(
        &mut self,
        now: Instant,
        from: &Party,
        request: &AdHocGroupCallRequest,
    ) -> Result<CallId, Refusal> {
        host::authorise(&self.cx.settings, from, request)?;
        let domain = self.cx.settings.domain.clone();
        if let Participants::Group(group) = &request.participants {
            return self.groups.get(&(domain, group.clone())).copied().ok_or(Refusal::UnknownGroup);
        }
        let group: GroupId = format!("sip:adhoc-{:016x}@{domain}", self.cx.random.next())
            .parse()
            .map_err(|_| Refusal::UnknownGroup)?;
        let id = self.next_call();
        let call = HostedCall::new(&mut self.cx, now, id, group.clone(), request);
        Ok(self.insert(id, (domain, group), Box::new(call)))
    }

    /// The served call to which an invitation belongs.
    fn serve(
        &mut self,
        from: &Party,
        request: &IwfAdHocGroupCallRequest,
    ) -> Result<CallId, Refusal> {
        let host = serving::authorise(&self.cx.settings, from, request)?;
        let key = (host, request.group.clone());
        if let Some(&call) = self.groups.get(&key) {
            return Ok(call);
        }
        let id = self.next_call();
        Ok(self.insert(id, key, Box::new(ServedCall::new(id, request.group.clone()))))
    }

    fn next_call(&mut self) -> CallId {
        self.last_call += 1;
        CallId(self.last_call)
    }

    fn insert(&mut self, id: CallId, key: GroupKey, call: Box<dyn Call>) -> CallId {
        tracing::info!(call = %id, group = %key.1, host = %key.0, "call started");
        self.cx.outputs.push_back(Output::CallStarted(id, call.role()));
        self.groups.insert(key.clone(), id);
        self.calls.insert(id, Entry { key, call });
        id
    }

    /// Lets a call act, then keeps its timer, or forgets it if it has ended.
    fn with_call(&mut self, id: Option<CallId>, act: impl FnOnce(&mut dyn Call, &mut Context)) {
        let Some((id, entry)) = id.and_then(|id| Some((id, self.calls.get_mut(&id)?))) else {
            return;
        };
        act(entry.call.as_mut(), &mut self.cx);
        let Some(reason) = entry.call.ended() else {
            return self.timers.update(id, entry.call.poll_timeout());
        };
        tracing::info!(call = %id, group = %entry.key.1, reason = reason.label(), "call ended");
        self.groups.remove(&entry.key);
        self.calls.remove(&id);
        self.timers.stop(&id);
        self.cx.outputs.extend([Output::SpeechChanged(id), Output::CallEnded(id, reason)]);
    }
}
