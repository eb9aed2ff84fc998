//! A node that hosts the calls of the load.

use std::{net::SocketAddr, path::Path, thread, time::Duration};

use anyhow::{Result, ensure};
use lmr_adapters::usrp::packet::{Body, Packet};

use super::{
    format::Format,
    load::{Call, Shape},
    os,
    peer::Peer,
    stage::{MEDIA_PORTS, behind_the_generator},
};
use crate::node::{DOMAIN, Node};

/// The analog channel that probes call. The channels of calls have the numbers after it.
const PROBED: u16 = 0;
/// Keeps the calls that are set up within the node's limit on requests.
const SETUP_PAUSE: Duration = Duration::from_millis(1);

pub(super) struct Gateway {
    pub node: Node,
    peer: Peer,
}

impl Gateway {
    /// `codec` is the node's `amr_wb_codec`. Every talker on a SIP leg is left with the floor.
    pub(super) fn start(iwf: &Path, codec: &str, shapes: &[Shape]) -> Result<(Self, Vec<Call>)> {
        let peer = Peer::bind()?;
        let mut tables = format!(
            "[media]\nports = {MEDIA_PORTS:?}\namr_wb_codec = '{codec}'\n[floor]\nt1 = '30s'\n{}{}",
            peer.table(),
            channel_table(PROBED, peer.sink()?),
        );
        let mut calls = Vec::new();
        for (number, &shape) in (PROBED + 1..).zip(shapes) {
            let call = Call {
                shape,
                talker: os::bind()?,
                tool: channel_address(number),
                ssrc: 0,
                listeners: (0..shape.listeners).map(|_| os::bind()).collect::<Result<_, _>>()?,
                farewell: None,
                // The encoder's last frame is pushed out with silence.
                surplus: (shape.to == Format::AmrWb).into(),
            };
            let parties = [(shape.from, &call.talker), (shape.to, &call.listeners[0])];
            if let Some((_, channel)) = parties.iter().find(|(format, _)| *format == Format::Analog)
            {
                tables += &channel_table(number, channel.local_addr()?);
            }
            calls.push(call);
        }
        let node = Node::start(behind_the_generator(iwf), &tables)?;
        let in_use = node.metric(&format!("iwf_amr_wb_codec_info{{codec=\"{codec}\"}}"))?;
        ensure!(in_use == 1.0, "the node does not use the {codec} codec");

        let mut gateway = Self { node, peer };
        for (number, call) in (PROBED + 1..).zip(&mut calls) {
            gateway.set_up(number, call)?;
            thread::sleep(SETUP_PAUSE);
        }
        Ok((gateway, calls))
    }

    /// The caller is the talker, unless that is a channel.
    fn set_up(&mut self, number: u16, call: &mut Call) -> Result<()> {
        let mut parties = vec![(call.shape.from, call.talker.local_addr()?)];
        for listener in &call.listeners {
            parties.push((call.shape.to, listener.local_addr()?));
        }
        let analog = parties.extract_if(.., |(format, _)| *format == Format::Analog).count() > 0;
        let channel = analog.then(|| channel_id(number));
        let leg = self.peer.call(self.node.sip, parties[0], channel.as_deref(), &parties[1..])?;
        if call.shape.from == Format::Analog {
            let unkey = Packet { sequence: 0, body: Body::Unkey }.encode();
            call.farewell = Some((call.talker.try_clone()?, call.tool, unkey));
        } else {
            (call.tool, call.ssrc) = (leg.speech, leg.take_floor()?.0);
            call.farewell = Some(leg.into_farewell());
        }
        Ok(())
    }

    /// One more call, to a channel, which needs nobody's answer. Gives the times from INVITE to 200
    /// and from Floor Request to Floor Granted.
    pub(super) fn probe(&mut self) -> Result<(Duration, Duration)> {
        let (speech, channel) = (os::bind()?, channel_id(PROBED));
        let caller = (Format::AmrWb, speech.local_addr()?);
        let leg = self.peer.call(self.node.sip, caller, Some(&channel), &[])?;
        let times = (leg.answered_in, leg.take_floor()?.1);
        self.peer.release(leg)?;
        Ok(times)
    }
}

fn channel_id(number: u16) -> String {
    format!("sip:channel-{number}@{DOMAIN}")
}

/// The node's end of an analog channel.
fn channel_address(number: u16) -> SocketAddr {
    ([127, 0, 0, 1], MEDIA_PORTS[1] + 1 + number).into()
}

fn channel_table(number: u16, remote: SocketAddr) -> String {
    let (listen, id) = (channel_address(number), channel_id(number));
    format!(
        "[[lmr]]\nname = 'channel-{number}'\nkind = 'usrp'\nlisten = '{listen}'\nremote = '{remote}'\nmcptt_id = '{id}'\n"
    )
}
