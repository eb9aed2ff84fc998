//! The message ladder, drawn from the packets on the wire.

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    time::{Duration, SystemTime},
};

use iwf_common::printable;
use iwf_telemetry::{Packet, Protocol};
use lmr_adapters::{
    Destination,
    dmr_homebrew::packet::{BurstKind, Packet as Dmr},
};
use mcptt_core::{
    floor::{self, Body},
    wire::McpttInfo,
};
use sip_ua::{Content, Message, Method};

/// The width of one party's column, in characters.
const LANE: usize = 11;
/// Packets of speech that follow each other more closely than this are drawn as one line.
const PAUSE: Duration = Duration::from_millis(500);
/// The same for floor control messages, which are repeated every second by default.
const REPEAT: Duration = Duration::from_millis(1300);

/// Turns packets into the lines of a ladder diagram.
///
/// Say whose ports are whose with [`Self::assign`], and choose the columns with [`Self::begin`].
/// Then pass every packet to [`Self::line`]. Packets from before the beginning are not drawn, which
/// keeps registrations and logins out of a demo.
#[derive(Debug, Default)]
pub(super) struct Ladder {
    /// Who has which ports. A later entry wins.
    owners: Vec<(RangeInclusive<u16>, &'static str)>,
    /// Empty until the ladder has begun.
    columns: Vec<&'static str>,
    started: Option<SystemTime>,
    /// When each label was last seen between two columns.
    latest: BTreeMap<(usize, usize, String), SystemTime>,
}

impl Ladder {
    pub(super) fn assign(&mut self, ports: RangeInclusive<u16>, owner: &'static str) {
        self.owners.push((ports, owner));
    }

    /// Gives `owner` every port that nobody else has.
    pub(super) fn assign_other_ports(&mut self, owner: &'static str) {
        self.owners.insert(0, (0..=u16::MAX, owner));
    }

    /// Starts the clock, and gives the heading.
    pub(super) fn begin(&mut self, columns: &[&'static str]) -> String {
        self.columns = columns.to_vec();
        self.started = Some(SystemTime::now());
        let heading: String = columns.iter().map(|name| format!("{name:^LANE$}")).collect();
        format!("    {}", heading.trim_end())
    }

    /// The line for a packet. There is none for a repeat, or for a party without a column.
    pub(super) fn line(&mut self, packet: &Packet) -> Option<String> {
        let column = |port| {
            let (_, owner) = self.owners.iter().rfind(|(ports, _)| ports.contains(&port))?;
            self.columns.iter().position(|column| column == owner)
        };
        let (from, to) = (column(packet.from.port())?, column(packet.to.port())?);
        let elapsed = packet.time.duration_since(self.started?).ok()?;
        let label = printable::line(&describe(packet)?);
        let before = self.latest.insert((from, to, label.clone()), packet.time);
        let gap = match packet.protocol {
            Protocol::Sip => Duration::ZERO,
            Protocol::Floor => REPEAT,
            Protocol::Rtp | Protocol::Lmr => PAUSE,
        };
        if before.is_some_and(|before| packet.time < before + gap) {
            return None;
        }
        let (left, right) = (from.min(to) * LANE, from.max(to) * LANE);
        let cell = |at: usize| match at {
            _ if at == left + 1 && to < from => '<',
            _ if at + 1 == right && from < to => '>',
            _ if left < at && at < right => '-',
            _ if at.is_multiple_of(LANE) => '|',
            _ => ' ',
        };
        let lanes: String = (0..=(self.columns.len() - 1) * LANE).map(cell).collect();
        Some(format!("{:7.3}  {lanes}  {label}", elapsed.as_secs_f64()))
    }
}

/// The label of a packet's arrow, or `None` for a packet that is not drawn.
fn describe(packet: &Packet) -> Option<String> {
    match packet.protocol {
        Protocol::Sip => describe_sip(&Message::parse(packet.bytes.clone()).ok()?),
        Protocol::Rtp => Some("speech (RTP)".to_owned()),
        Protocol::Floor => {
            Some(match &floor::Packet::parse(&packet.bytes).ok()?.first()?.message.body {
                Body::Taken(floor::Taken { user: Some(user), .. }) => {
                    format!("Floor Taken by {}", user.user())
                }
                body => body.name().to_owned(),
            })
        }
        // The tap does not say which radio protocol a packet has, so each is tried in turn.
        Protocol::Lmr if packet.bytes.starts_with(b"USRP") => Some("speech (USRP)".to_owned()),
        Protocol::Lmr => match Dmr::parse(&packet.bytes) {
            Some(Dmr::Data(_, burst)) => {
                let to = match burst.destination {
                    Destination::Talkgroup(talkgroup) => format!("talkgroup {talkgroup}"),
                    Destination::Radio(radio) => radio.to_string(),
                    // A DMR burst is always for a talkgroup or a radio.
                    _ => return None,
                };
                matches!(burst.kind, BurstKind::Voice(_))
                    .then(|| format!("speech (DMR) from {} to {to}", burst.source))
            }
            Some(_) => None,
            None => match Message::parse(packet.bytes.clone()) {
                Ok(message) => describe_sip(&message).map(|label| format!("ISSI {label}")),
                // What remains is the ISSI's RTP. A shorter packet has no IMBE block.
                Err(_) => (packet.bytes.len() > 50).then(|| "speech (P25)".to_owned()),
            },
        },
    }
}

/// Leaves out routine messages: ACK, OPTIONS, 100, and the success or challenge that answers a
/// request other than INVITE and BYE.
fn describe_sip(message: &Message) -> Option<String> {
    let (start, content): (_, &Content) = match message {
        Message::Request(request) if matches!(request.method(), Method::Ack | Method::Options) => {
            return None;
        }
        Message::Request(request) => (request.method().to_string(), request),
        Message::Response(response) => {
            let is_call_control = ["INVITE", "BYE"]
                .iter()
                .any(|method| response.header("CSeq").is_some_and(|cseq| cseq.ends_with(method)));
            let shown = response.status() > 100 && (is_call_control || response.status() >= 403);
            (shown.then(|| format!("{} {}", response.status(), response.reason()))?, response)
        }
    };
    let info =
        content.part(McpttInfo::CONTENT_TYPE).and_then(|part| McpttInfo::parse(part.body()).ok());
    let details =
        info.filter(|_| !start.starts_with("200")).map(|info| details(&info)).unwrap_or_default();
    Some([start].into_iter().chain(details).collect::<Vec<_>>().join(" "))
}

/// What an mcptt-info body says that tells its message from others with the same method.
fn details(info: &McpttInfo) -> Vec<String> {
    let users = |what: &str, users: &[mcptt_core::McpttId]| {
        users.iter().map(|id| format!("{} {what}", id.user())).collect::<Vec<_>>()
    };
    let flow = info.req_type.as_ref().or(info.resp_type.as_ref()).or(info.extensions.flow.as_ref());
    // The ID of an ad hoc group is long and random, and would tell a reader nothing.
    let invitee = info.request_uri.as_ref().filter(|uri| !uri.starts_with("sip:adhoc-"));
    let mut details: Vec<_> = [
        flow.map(|flow| flow.replace("adhoc-group-call-", "")),
        invitee.cloned(),
        info.criteria
            .as_ref()
            .filter(|_| invitee.is_none())
            .map(|criteria| format!("[{criteria}]")),
        info.primary_mcptt_id
            .as_ref()
            .zip(info.partner_mcptt_id.as_ref())
            .map(|(old, new)| format!("{old} is now {new}")),
        info.preconfigured_group_id.as_ref().map(|group| format!("keys of {}", group.user())),
        info.alert
            .map(|raised| if raised { "emergency alert" } else { "alert cancelled" }.to_owned()),
        info.emergency.filter(|&emergency| emergency).map(|_| "EMERGENCY".to_owned()),
        info.extensions.reason.as_ref().map(|reason| format!("({reason})")),
    ]
    .into_iter()
    .flatten()
    .collect();
    details.extend(users("joined", &info.extensions.joined_users));
    details.extend(users("left", &info.extensions.left_users));
    details.extend(users("did not answer", &info.non_acknowledged_users));
    details
}
