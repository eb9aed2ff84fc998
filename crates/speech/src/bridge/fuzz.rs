//! What must hold for any datagrams that reach a leg. The check panics if it does not.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use iwf_telemetry::Metrics;
use lmr_adapters::Codec;
use mcptt_core::{
    CallId, LegId,
    media::{SpeechCodec, SpeechFormat},
};
use rtp_types::RtpPacket;

use super::{Bridge, Chips, Environment, Lease, NtpClock, Output, Systems};
use crate::{
    Settings,
    codec::{Coded, Coding, payload},
    meters::Meters,
    plan::{BridgeId, Plan, Route, Rtcp, RtpLeg, Source},
};

pub(super) struct NoChips;

impl Chips for NoChips {
    fn lease(&self, _: &[SocketAddr], _: Codec) -> Box<dyn Lease> {
        unreachable!("no system has hardware")
    }
}

/// Leg 1 sends `datagrams`, and hears itself. Leg `n` wants `n` frames in a packet, and gets no
/// more. Whatever is relayed or reported can be read.
pub(crate) fn check_datagrams(codec: SpeechCodec, datagrams: &[&[u8]]) {
    let (start, party) = (Instant::now(), SocketAddr::from(([127, 0, 0, 1], 5000)));
    let env = Environment {
        settings: Settings::default(),
        meters: Meters::new(&Metrics::default()),
        chips: Box::new(NoChips),
        ntp: NtpClock::new(start, SystemTime::UNIX_EPOCH),
    };
    let coding = Coding::from(codec);
    let (ids, format) = ([1, 2, 3].map(LegId), SpeechFormat { payload_type: 97, codec });
    let legs = ids.map(|leg| RtpLeg {
        leg,
        remote: Some(party),
        source: Some(party),
        rtcp: Rtcp::Muxed,
        floor: None,
        send: format,
        receive: vec![format],
        ptime: coding.frame_duration() * leg.0 as u32,
        encrypted: false,
    });
    let route = Route { source: Source::Leg(ids[0]), ssrc: None, legs: ids.into(), radios: vec![] };
    let mut bridge = Bridge::new(start, BridgeId::Call(CallId(1)), Arc::new(env), 1);
    bridge.handle_plan(start, Plan { legs: legs.into(), routes: vec![route] }, Systems::default());
    let mut now = start;
    for &datagram in datagrams {
        bridge.handle_rtp(now, ids[0], party, Bytes::copy_from_slice(datagram));
        now += coding.frame_duration();
        bridge.handle_timeout(now);
    }
    bridge.handle_timeout(now + Duration::from_secs(10));
    while let Some(output) = bridge.poll_output() {
        match output {
            Output::Rtp { leg, packet, .. } => {
                let rtp = RtpPacket::parse(&packet).expect("what is sent is RTP");
                let frames = payload::unpack(codec, rtp.payload()).expect("it holds frames");
                assert!(
                    frames.iter().map(Coded::ticks).sum::<usize>()
                        <= leg.0 as usize * coding.frame_ticks()
                );
            }
            Output::Control { packet, .. } => assert!(rtcp_types::Compound::parse(&packet).is_ok()),
            Output::Radio(..) | Output::Event(_) => {}
        }
    }
}
