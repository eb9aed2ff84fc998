//! The media ports of a leg, and the changes to its media after it has been answered. What is
//! offered and answered in SDP is decided in `negotiation/`.

use mcptt_core::{
    LegId,
    flow::{Flow, Refusal},
    system::Party,
    wire::SessionDescription,
};
use rand::Rng;

use super::{
    Context, Iwf1, Output, Peer, PeerMedia,
    negotiation::{self, Negotiation},
};

impl Iwf1 {
    /// What `party` can take in SDP. Only a peer can be configured with restrictions.
    pub(super) fn media_for(&self, party: &Party) -> PeerMedia {
        let is_it = |peer: &&Peer| matches!(party, Party::Peer(domain) if *domain == peer.domain);
        self.settings.peers.iter().find(is_it).map(|peer| peer.media.clone()).unwrap_or_default()
    }

    /// Opens the ports of a new leg, and begins its negotiation with the other party's offer, if
    /// any.
    pub(super) fn open_media(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        allowed: PeerMedia,
        offer: Option<SessionDescription>,
    ) -> Result<Negotiation, Refusal> {
        let ports = cx.ports.open(id).ok_or(Refusal::NoPorts)?;
        // Our ports cannot send to an address of the other IP version.
        if offer.as_ref().is_some_and(|offer| !negotiation::is_reachable(ports, offer)) {
            cx.ports.close(id);
            return Err(Refusal::NoCommonCodec);
        }
        Ok(Negotiation::new(ports, self.random.random(), allowed, offer))
    }

    /// An SDP answer has come in an ACK or PRACK, or in the response to a session refresh.
    pub(super) fn handle_remote_description(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        sdp: &[u8],
    ) {
        let answer = self.legs.get(&id).and_then(|leg| leg.negotiation.parse(sdp));
        self.take_later_answer(cx, id, answer);
    }

    /// Applies the SDP answer to any offer of ours but that in the initial INVITE. One that cannot
    /// be used changes nothing.
    pub(super) fn take_later_answer(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        answer: Option<SessionDescription>,
    ) {
        if self.legs.get_mut(&id).is_some_and(|leg| leg.negotiation.take_answer(answer).is_ok()) {
            self.note_new_media(cx, id);
        }
    }

    /// An offer and its answer may have changed the media of a leg. The speech path is told, and so
    /// are the procedures if the floor control stream has come or gone.
    pub(super) fn note_new_media(&mut self, cx: &mut Context<'_>, id: LegId) {
        tracing::debug!(leg = %id, "media negotiated again");
        self.outputs.push_back(Output::MediaChanged(id));
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let floor = leg.negotiation.remote_floor();
        if std::mem::replace(&mut leg.has_floor_control, floor.is_some()) != floor.is_some() {
            cx.deliver(id, Flow::FloorControl(floor));
        }
    }
}
