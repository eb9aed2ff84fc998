//! The speech paths of a call, with its radio legs folded into channels.

use iwf_speech::plan::{RadioSink, RadioStream, Route, Source};
use lmr_adapters::{Destination, Talker};
use mcptt_core::{
    CallId, LegId, McpttId,
    system::{Role, System},
};

use super::{Interworking, channel::Way, patch::Patch, uplink::Uplink};

impl Interworking {
    pub(crate) fn routes(&self, system: &System, call: CallId) -> Vec<Route> {
        let is_radio = |leg: &LegId| self.legs.contains_key(leg);
        let patch = self.patches.get(&call);
        let ways = || {
            patch
                .into_iter()
                .flat_map(|it| it.ways.keys().copied())
                .filter(|&way| !self.is_lent(way))
        };
        let on_air = self.find_uplink(call, Uplink::is_on_air).and_then(|it| self.uplinks.get(&it));
        let announced = patch.and_then(|patch| patch.downlink.talker());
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
                // Other radios hear it from here, so the host's copy is never needed.
                let own = on_air.filter(|uplink| uplink.leg == path.from);
                let Some((uplink, feed)) = own.zip(own.and_then(Uplink::feed)) else { continue };
                let ways = ways().filter(|_| uplink.is_heard_by_radios());
                let radios = self.sinks(ways, Some(&uplink.talker), Some(feed.stream()));
                routes.push(Route {
                    source: Source::Radio(feed),
                    ssrc: uplink.ssrc(),
                    legs,
                    radios,
                });
            } else if to_radios.is_empty() {
                routes.push(from_rtp(Vec::new()));
            } else if system.role(call) != Some(Role::Serving) {
                routes.push(from_rtp(self.sinks(ways(), talker, None)));
            } else {
                copies.push(path.from);
            }
        }
        if let (Some(Patch { downlink, .. }), Some(_), None, false) =
            (patch, announced, on_air, copies.is_empty())
        {
            let source =
                Source::Copies { legs: copies, burst: downlink.burst, echo: downlink.echo };
            routes.push(Route {
                source,
                ssrc: None,
                legs: Vec::new(),
                radios: self.sinks(ways(), talker, None),
            });
        }
        routes
    }

    /// The channels of `ways`, as listeners to `user`, whose stream is `from` if it is a radio.
    pub(super) fn sinks(
        &self,
        ways: impl Iterator<Item = Way>,
        user: Option<&McpttId>,
        from: Option<RadioStream>,
    ) -> Vec<RadioSink> {
        let sink = |way @ (lmr, destination): Way| {
            let channel = self.channels.get(&way)?;
            let mut talker = Talker::new(self.identities.shown_as(lmr, user));
            talker.name = user.and_then(|user| self.names.get(user)).cloned();
            talker.relay_of = from.filter(|stream| stream.lmr == lmr).map(|stream| stream.id);
            // A channel without addresses is one site, and a private call is to one radio.
            let echo = talker.relay_of.is_some()
                && [Destination::Everyone, Destination::Radio(talker.radio)].contains(&destination);
            (!echo).then_some(RadioSink { lmr, channel: channel.id, talker })
        };
        ways.filter_map(sink).collect()
    }
}
