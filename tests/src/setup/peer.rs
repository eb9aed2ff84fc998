//! A gateway with radios, and a scripted MC system as its peer.

use std::net::SocketAddr;

use iwf_gateway::sim::{
    analog::AnalogChannel,
    repeater::Repeater,
    station::{Event, Station},
};
use mcptt_core::{
    LegId, McpttId,
    floor::{Body, Granted, Request, Taken},
    flow::{
        Flow, IwfAdHocGroupCallRequest, Modified, ModifyRequest, ModifyResponse, Refusal,
        ReleaseReason, ReleaseRequest, SessionType,
    },
};

use crate::{McSystem, Node, Rig, id, radio, restart_station};

/// The gateway `lmr.example` between a repeater, an analog channel and the scripted `mc.example`.
///
/// Its methods play the MC system, mostly as the host of a call.
#[derive(Debug)]
pub struct PeerSetup {
    /// The gateway.
    pub node: Node,
    /// Its domain and address.
    pub iwf: McSystem,
    /// The MC system, as host or as partner.
    pub mc: Station,
    /// A repeater of `city`.
    pub repeater: Repeater,
    /// Where more repeaters can log in.
    pub master: SocketAddr,
    /// The channel `marine`.
    pub analog: AnalogChannel,
    /// It holds the log, so it is dropped last.
    pub rig: Rig,
}

impl Rig {
    /// Starts a [`PeerSetup`]. `more` follows the `[[lmr]]` table of `city`, so it may begin with
    /// more of its keys.
    pub async fn with_peer(more: &str) -> PeerSetup {
        Self::with_peer_keys("", more).await
    }

    /// [`Self::with_peer`], with further keys in the `[[peer]]` table of the MC system.
    pub async fn with_peer_keys(keys: &str, more: &str) -> PeerSetup {
        let rig = Self::new().await;
        let (iwf, mc) = (rig.system("lmr.example"), rig.system("mc.example"));
        let (marine, analog) = rig.analog_channel(iwf.domain).await;
        let (city, master) = rig.dmr_table("city", iwf.domain, 3_100_000);
        let peer = format!("{}may_originate = true\n{keys}\n", mc.peer_table());
        let node = rig.node(iwf, &format!("{peer}{marine}release_dial = '#'\n{city}{more}")).await;
        let mc = mc.scripted_peer(iwf).await;
        let repeater = rig.repeater(master, 310_001).await;
        node.wait_for_metric("iwf_lmr_link_up lmr=\"city\"", 1).await;
        PeerSetup { node, iwf, mc, repeater, master, analog, rig }
    }
}

impl PeerSetup {
    /// The domain and address of the MC system.
    pub fn mc_system(&self) -> McSystem {
        McSystem { domain: "mc.example", sip: self.mc.local_addr() }
    }

    /// The MC system crashes, and comes back with no memory of its dialogs.
    pub async fn restart_mc(mut self) -> Self {
        let settings = self.mc_system().peer_settings(self.iwf);
        // This lets its last ACK go out, so that the IWF loses established dialogs.
        crate::pause(200).await;
        drop(self.mc);
        self.mc = restart_station(settings).await;
        self
    }

    /// Ana's invitation of `invitee` to the ad hoc group `sip:group@mc.example`.
    pub fn invitation(&self, group: &str, invitee: McpttId) -> IwfAdHocGroupCallRequest {
        let ana: McpttId = id("sip:ana@mc.example");
        let mut request = IwfAdHocGroupCallRequest::new(
            ana.into(),
            id(&format!("sip:{group}@mc.example")),
            self.mc.offer(),
        );
        request.invitee = Some(invitee);
        request
    }

    /// Sends an invitation, and gives its leg or its refusal.
    pub async fn send(&self, request: IwfAdHocGroupCallRequest) -> Result<LegId, Refusal> {
        let leg = self.mc.open(Flow::Invitation(request));
        self.mc.response(leg).await.unwrap().result.map(|_| leg)
    }

    /// Invites a radio or channel to the usual group.
    pub async fn invite(&self, name: impl std::fmt::Display) -> LegId {
        self.send(self.invitation("adhoc-1", radio(name))).await.unwrap()
    }

    /// Invites the radios that are patched to [`FIRE`].
    pub async fn invite_fire(&self) -> LegId {
        let mut request = self.invitation("fire", radio("iwf"));
        request.session_type = SessionType::Prearranged;
        self.send(request).await.unwrap()
    }

    /// As host: accepts the next modification on `leg`, and gives it.
    pub async fn accept_modification(&self, leg: LegId) -> ModifyRequest {
        let pick = |flow: &Flow| {
            if let Flow::ModifyRequest(request) = flow { Some(request.clone()) } else { None }
        };
        let request = self.mc.flow(leg, "a modify request", pick).await.unwrap();
        let response = ModifyResponse::to(&request, Ok(Modified::default()));
        self.mc.send(leg, Flow::ModifyResponse(response));
        request
    }

    /// As host: `talker` has the floor, and says `speech` (16 kHz) on each of `legs`.
    pub async fn say(&self, talker: &str, legs: &[LegId], speech: &[i16]) {
        self.announce(&id(talker), legs, 7);
        self.mc.play(legs, 7, speech).await.unwrap();
        for &leg in legs {
            self.mc.send_floor(leg, Body::Idle(None));
        }
    }

    /// Sends Floor Taken.
    pub fn announce(&self, talker: &McpttId, legs: &[LegId], ssrc: u32) {
        let mut taken = Taken::default();
        (taken.user, taken.ssrc) = (Some(talker.clone()), Some(ssrc));
        for &leg in legs {
            self.mc.send_floor(leg, Body::Taken(taken.clone()));
        }
    }

    /// The next floor control message that `pick` wants, with its leg.
    pub async fn floor<T>(&self, pick: impl Fn(&Body) -> Option<T>) -> (LegId, T) {
        let pick = |event: &Event| {
            if let Event::Floor(leg, message) = event {
                Some((*leg, pick(&message.body)?))
            } else {
                None
            }
        };
        self.mc.next("a floor control message", pick).await.unwrap()
    }

    /// The next Floor Request.
    pub async fn floor_request(&self) -> (LegId, Request) {
        self.floor(
            |body| if let Body::Request(request) = body { Some(request.clone()) } else { None },
        )
        .await
    }

    /// Sends Floor Granted.
    pub fn grant(&self, leg: LegId, ssrc: u32) {
        let mut granted = Granted::default();
        granted.ssrc = Some(ssrc);
        self.mc.send_floor(leg, Body::Granted(granted));
    }

    /// Waits for a Floor Release, and answers it with Floor Idle.
    pub async fn floor_release(&self) -> LegId {
        let (leg, ()) = self.floor(|body| matches!(body, Body::Release(_)).then_some(())).await;
        self.mc.send_floor(leg, Body::Idle(None));
        leg
    }

    /// As host: grants the next request after `delay` milliseconds, and waits for its release.
    pub async fn arbitrate(&self, delay: u64) -> (LegId, Request) {
        let (leg, request) = self.floor_request().await;
        crate::pause(delay).await;
        self.grant(leg, 0x1000 + leg.0 as u32);
        // The gateway repeats a request that has waited 500 ms. Such a repeat is taken here, or it
        // would be mistaken for the next talker's request.
        let is_release = |event: &Event| match event {
            Event::Floor(on, message) => match message.body {
                Body::Release(_) => {
                    assert_eq!(*on, leg);
                    Some(true)
                }
                Body::Request(_) if *on == leg => Some(false),
                _ => None,
            },
            _ => None,
        };
        while !self.mc.next("a Floor Release", is_release).await.unwrap() {}
        self.mc.send_floor(leg, Body::Idle(None));
        (leg, request)
    }

    /// Whether the IWF has sent a Floor Request that nobody has taken.
    pub fn has_floor_request(&self) -> bool {
        self.mc.untaken().iter().any(|event| matches!(event, Event::Floor(_, message) if matches!(message.body, Body::Request(_))))
    }

    /// Releases `legs`, and checks that the IWF is left with nothing.
    pub async fn release(&self, legs: &[LegId]) {
        for &leg in legs {
            self.mc.send(
                leg,
                Flow::ReleaseRequest(ReleaseRequest::new(None, None, ReleaseReason::HangTime)),
            );
        }
        self.node.wait_until_idle().await;
    }
}
