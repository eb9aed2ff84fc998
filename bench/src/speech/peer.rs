//! Just enough of an MC system to have a node host calls. It does one thing at a time.

use std::{
    collections::HashMap,
    net::{SocketAddr, UdpSocket},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use mcptt_core::floor::{Body, Packet, Request};

use super::{
    format::{Format, media_address},
    os,
};
use crate::node::DOMAIN;

pub(super) const PEER: &str = "mc.example";
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Peer {
    socket: UdpSocket,
    address: SocketAddr,
    /// Takes the floor control of all who only listen, and is never read.
    sink: UdpSocket,
    calls: u32,
}

/// The caller's leg.
pub(super) struct Leg {
    /// The node's port.
    pub speech: SocketAddr,
    /// From the INVITE to its 200.
    pub answered_in: Duration,
    floor: UdpSocket,
    node_floor: SocketAddr,
    node: SocketAddr,
    number: u32,
    response: String,
}

impl Peer {
    pub(super) fn bind() -> Result<Self> {
        let socket = os::bind()?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self { address: socket.local_addr()?, socket, sink: os::bind()?, calls: 0 })
    }

    /// Where datagrams may go that nobody needs.
    pub(super) fn sink(&self) -> Result<SocketAddr> {
        Ok(self.sink.local_addr()?)
    }

    /// Its table in the node's configuration.
    pub(super) fn table(&self) -> String {
        format!("[[peer]]\ndomain = '{PEER}'\naddress = '{}'\nmay_originate = true\n", self.address)
    }

    /// A user of this system calls the node's `channel` if there is one, and `users` of this
    /// system. Each party is a format and a speech port. Returns when all are in the call.
    pub(super) fn call(
        &mut self,
        node: SocketAddr,
        caller: (Format, SocketAddr),
        channel: Option<&str>,
        users: &[(Format, SocketAddr)],
    ) -> Result<Leg> {
        self.calls += 1;
        let (number, floor) = (self.calls, os::bind()?);
        floor.set_read_timeout(Some(TIMEOUT))?;
        let invitees = (0..users.len()).map(|user| format!("sip:{number}-{user}@{PEER}"));
        let invitees: Vec<_> = invitees.chain(channel.map(str::to_owned)).collect();
        let invite = self.invite(number, &describe(caller, &floor)?, &invitees);
        let sent = SystemTime::now();
        self.socket.send_to(invite.as_bytes(), node)?;

        let (mut answer, mut invited, mut joined) = (None, HashMap::new(), 0);
        while answer.is_none() || joined < users.len() {
            let (message, arrival) = self.receive()?;
            let call_id = header(&message, "Call-ID").to_owned();
            if message.starts_with("INVITE ") {
                let next = invited.len();
                let user = users.get(*invited.entry(call_id).or_insert(next));
                let sdp = describe(*user.context("an INVITE too many")?, &self.sink)?;
                self.socket.send_to(self.accept(&message, &sdp).as_bytes(), node)?;
            } else if message.starts_with("ACK ") {
                joined += 1;
            } else if call_id == number.to_string() && is_final(&message)? {
                self.socket.send_to(self.in_dialog("ACK", 1, number, &message).as_bytes(), node)?;
                answer = Some((message, arrival));
            }
        }
        let (response, arrival) = answer.context("no answer")?;
        Ok(Leg {
            speech: media_address(&response, "audio")?,
            answered_in: arrival.duration_since(sent)?,
            floor,
            node_floor: media_address(&response, "application")?,
            node,
            number,
            response,
        })
    }

    /// Ends a call that has no other user of this system.
    pub(super) fn release(&self, leg: Leg) -> Result<()> {
        let bye = self.in_dialog("BYE", 2, leg.number, &leg.response);
        self.socket.send_to(bye.as_bytes(), leg.node)?;
        loop {
            let (message, _) = self.receive()?;
            if header(&message, "CSeq") == "2 BYE" && is_final(&message)? {
                return Ok(());
            }
        }
    }

    fn receive(&self) -> Result<(String, SystemTime)> {
        let mut buffer = [0; 8192];
        let (bytes, arrival) = os::receive(&self.socket, &mut buffer).context("no SIP came")?;
        Ok((String::from_utf8_lossy(bytes).into_owned(), arrival))
    }

    fn request(&self, method: &str, uri: &str, number: u32, sequence: u32) -> String {
        let address = self.address;
        format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {address};branch=z9hG4bK{method}{number}\r\n\
             Max-Forwards: 70\r\nFrom: <sip:mcptt@{PEER}>;tag={number}\r\nCall-ID: {number}\r\n\
             CSeq: {sequence} {method}\r\nContact: <sip:mcptt@{address}>\r\n"
        )
    }

    fn invite(&self, number: u32, sdp: &str, invitees: &[String]) -> String {
        let entries: String =
            invitees.iter().map(|uri| format!("<entry uri=\"{uri}\"/>")).collect();
        let body = format!(
            "--b\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n\
             --b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n\
             <mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params><session-type>adhoc</session-type>\
             <mcptt-calling-user-id type=\"Normal\"><mcpttURI>sip:{number}@{PEER}</mcpttURI>\
             </mcptt-calling-user-id></mcptt-Params></mcpttinfo>\r\n\
             --b\r\nContent-Type: application/resource-lists+xml\r\n\r\n\
             <resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list>\
             </resource-lists>\r\n--b--\r\n"
        );
        format!(
            "{}To: <sip:iwf@{DOMAIN}>\r\nAccept-Contact: *;+g.3gpp.mcptt;require;explicit\r\n\
             Accept-Contact: *;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";require;explicit\r\n\
             Content-Type: multipart/mixed;boundary=b\r\nContent-Length: {}\r\n\r\n{body}",
            self.request("INVITE", &format!("sip:iwf@{DOMAIN}"), number, 1),
            body.len(),
        )
    }

    fn in_dialog(&self, method: &str, sequence: u32, number: u32, response: &str) -> String {
        let target = header(response, "Contact").split(['<', '>']).nth(1).unwrap_or_default();
        let (start, to) = (self.request(method, target, number, sequence), header(response, "To"));
        format!("{start}To: {to}\r\nContent-Length: 0\r\n\r\n")
    }

    fn accept(&self, invite: &str, sdp: &str) -> String {
        let [via, from, to, call_id, sequence] =
            ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| header(invite, name));
        format!(
            "SIP/2.0 200 OK\r\nVia: {via}\r\nFrom: {from}\r\nTo: {to};tag=1\r\nCall-ID: {call_id}\r\n\
             CSeq: {sequence}\r\nContact: <sip:mcptt@{}>\r\nContent-Type: application/sdp\r\n\
             Content-Length: {}\r\n\r\n{sdp}",
            self.address,
            sdp.len(),
        )
    }
}

impl Leg {
    /// Gives the SSRC to talk with, and the time from Floor Request to Floor Granted.
    pub(super) fn take_floor(&self) -> Result<(u32, Duration)> {
        let (request, mut buffer) =
            (self.floor_packet(Body::Request(Request::default())), [0; 1500]);
        let sent = SystemTime::now();
        self.floor.send_to(&request, self.node_floor)?;
        loop {
            let (datagram, arrival) =
                os::receive(&self.floor, &mut buffer).context("no grant came")?;
            for packet in Packet::parse(datagram)? {
                match packet.message.body {
                    Body::Granted(granted) => {
                        return Ok((
                            granted.ssrc.unwrap_or(self.number),
                            arrival.duration_since(sent)?,
                        ));
                    }
                    Body::Deny(cause) => bail!("the floor is denied: {cause:?}"),
                    _ => {}
                }
            }
        }
    }

    /// A Floor Release, with its socket and destination.
    pub(super) fn into_farewell(self) -> (UdpSocket, SocketAddr, Vec<u8>) {
        let release = self.floor_packet(Body::Release(None));
        (self.floor, self.node_floor, release)
    }

    fn floor_packet(&self, body: Body) -> Vec<u8> {
        Packet { ssrc: self.number, message: body.into() }.encode().into()
    }
}

fn describe((format, speech): (Format, SocketAddr), floor: &UdpSocket) -> Result<String> {
    let port = floor.local_addr()?.port();
    Ok(format!("{}m=application {port} udp MCPTT\r\n", format.describe(speech)))
}

fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
}

/// Whether `message` is a final response. A refusal is an error.
fn is_final(message: &str) -> Result<bool> {
    let Some(status) = message.strip_prefix("SIP/2.0 ") else { return Ok(false) };
    ensure!(status.starts_with(['1', '2']), "the node refuses:\n{message}");
    Ok(status.starts_with('2'))
}
