//! The speech paths of a call, with its radio legs folded into channels.

use lmr_adapters::{Destination, Talker};
use mcptt_core::{
    CallId, LegId, McpttId,
    system::{Role, System},
};

use super::{
    Interworking,
    patch::{OpenChannel, Patch},
    uplink::Uplink,
};
use crate::media::plan::{RadioSink, RadioStream, Route, Source};

impl Interworking {
    pub(crate) fn routes(&self, system: &System, call: CallId) -> Vec<Route> {
        let is_radio = |leg: &LegId| self.legs.contains_key(leg);
        let patch = self.patches.get(&call);
        let on_air = self
            .find_uplink(call, Uplink::is_on_air)
            .and_then(|stream| self.uplinks.get_key_value(&stream));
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
                let Some((&stream, uplink)) = on_air.filter(|(_, uplink)| uplink.leg == path.from)
                else {
                    continue;
                };
                let radios = self.sinks(patch, Some(&uplink.talker), Some(stream));
                routes.push(Route {
                    source: Source::Radio(stream),
                    ssrc: uplink.ssrc(),
                    legs,
                    radios,
                });
            } else if to_radios.is_empty() {
                routes.push(from_rtp(Vec::new()));
            } else if system.role(call) != Some(Role::Serving) {
                routes.push(from_rtp(self.sinks(patch, talker, None)));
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
                radios: self.sinks(patch, talker, None),
            });
        }
        routes
    }

    /// Every channel of the patch, as a listener to `user`, whose stream is `from` if it is a radio.
    fn sinks(
        &self,
        patch: Option<&Patch>,
        user: Option<&McpttId>,
        from: Option<RadioStream>,
    ) -> Vec<RadioSink> {
        let channels = patch.into_iter().flat_map(|patch| &patch.channels);
        let sink = |(&(lmr, destination), channel): (&(_, _), &OpenChannel)| {
            let mut talker = Talker::new(self.identities.shown_as(lmr, user));
            talker.name = user.and_then(|user| self.names.get(user)).cloned();
            talker.relay_of = from.filter(|stream| stream.lmr == lmr).map(|stream| stream.id);
            // A channel without addresses is one site, and a private call is to one radio.
            let echo = talker.relay_of.is_some()
                && [Destination::Everyone, Destination::Radio(talker.radio)].contains(&destination);
            (!echo).then_some(RadioSink { lmr, channel: channel.id, talker })
        };
        channels.filter_map(sink).collect()
    }
}
