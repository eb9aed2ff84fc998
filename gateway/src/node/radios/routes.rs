//! The speech routes of a call.
//!
//! The system knows only legs: it says which leg is heard by which. Here the radio legs among them
//! are replaced by channels, so that speech is transcoded once for all the radios of a talkgroup.

use iwf_speech::plan::{RadioSink, RadioStream, Route, Source};
use lmr_adapters::{Destination, Talker};
use mcptt_core::{
    CallId, LegId, McpttId,
    system::{Role, System},
};

use super::{Interworking, channel::Address, radio_call::RadioCall, uplink::Uplink};

impl Interworking {
    /// The routes of `call` as they should be now. It also serves calls that have no radio.
    pub(crate) fn routes(&self, system: &System, call: CallId) -> Vec<Route> {
        let is_radio = |leg: &LegId| self.legs.contains_key(leg);
        let radio_call = self.radio_calls.get(&call);
        let addresses = || {
            radio_call
                .into_iter()
                .flat_map(|it| it.addresses.keys().copied())
                .filter(|&address| !self.is_used_outside_call(address))
        };
        let on_air = self.find_uplink(call, Uplink::is_on_air).and_then(|it| self.uplinks.get(&it));
        let announced = radio_call.and_then(|radio_call| radio_call.downlink.talker());
        let talker = announced.and_then(|taken| taken.user.as_ref());
        let mut routes = Vec::new();
        let mut copies = Vec::new();
        for path in system.speech_paths(call) {
            let (to_radios, legs): (Vec<_>, Vec<_>) = path.to.into_iter().partition(is_radio);
            let from_rtp = |radios| Route {
                source: Source::Leg(path.from),
                ssrc: path.ssrc,
                legs: legs.clone(),
                radios,
            };
            if is_radio(&path.from) {
                // A radio talks. The other radios hear it from here, and never by way of the host.
                let own = on_air.filter(|uplink| uplink.leg == path.from);
                let Some((uplink, feed)) = own.zip(own.and_then(Uplink::feed)) else { continue };
                let addresses = addresses().filter(|_| uplink.is_heard_by_radios());
                let radios = self.sinks(addresses, Some(&uplink.talker), Some(feed.stream()));
                routes.push(Route {
                    source: Source::Radio(feed),
                    ssrc: uplink.ssrc(),
                    legs,
                    radios,
                });
            } else if to_radios.is_empty() {
                // No radio listens to this leg.
                routes.push(from_rtp(Vec::new()));
            } else if system.role(call) != Some(Role::Serving) {
                // This node distributes the speech, so it arrives on one leg.
                routes.push(from_rtp(self.sinks(addresses(), talker, None)));
            } else {
                // A peer hosts the call, and sends the same speech once for each radio.
                copies.push(path.from);
            }
        }
        // The speech path picks one of those copies. They are played only while an MCPTT talker is
        // announced and no radio is on the air, since otherwise they are an echo.
        if let (Some(RadioCall { downlink, .. }), Some(_), None, false) =
            (radio_call, announced, on_air, copies.is_empty())
        {
            let source =
                Source::Copies { legs: copies, burst: downlink.burst, echo: downlink.echo };
            routes.push(Route {
                source,
                ssrc: None,
                legs: Vec::new(),
                radios: self.sinks(addresses(), talker, None),
            });
        }
        routes
    }

    /// The channels at `addresses`, as listeners to `user`. `from` is the stream if the talker is a
    /// radio.
    pub(super) fn sinks(
        &self,
        addresses: impl Iterator<Item = Address>,
        user: Option<&McpttId>,
        from: Option<RadioStream>,
    ) -> Vec<RadioSink> {
        let sink = |address: Address| {
            let Address { lmr, destination } = address;
            let channel = self.channels.open.get(&address)?;
            let mut talker = Talker::new(self.identities.shown_as(lmr, user));
            talker.name = user.and_then(|user| self.config.names.get(user)).cloned();
            talker.relay_of = from.filter(|stream| stream.lmr == lmr).map(|stream| stream.id);
            // A radio is not sent its own speech. On a talkgroup the adapter leaves out the
            // talker's site. An analog channel or a private call has no other listener, so it is
            // left out whole.
            let echo = talker.relay_of.is_some()
                && [Destination::Everyone, Destination::Radio(talker.radio)].contains(&destination);
            (!echo).then_some(RadioSink { lmr, channel: channel.id, talker })
        };
        addresses.filter_map(sink).collect()
    }
}
