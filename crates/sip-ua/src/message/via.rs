//! The top Via: which transaction a message is in, and where its responses go.

use std::{borrow::Cow, fmt::Write, net::SocketAddr};

use super::{
    Content,
    grammar::{before_parameters, host_and_port, parameter, split_outside_quotes},
    uri::DEFAULT_PORT,
};
use crate::hop::{Hop, Path};

#[derive(Debug)]
pub(crate) struct Via<'a> {
    text: &'a str,
    host: &'a str,
    port: Option<u16>,
}

impl Content {
    /// The senders of a request before its last hop: the sent-by of each Via below the top, with
    /// its `received` address.
    pub(crate) fn upstream_senders(&self) -> Vec<String> {
        let sender = |via| {
            let received = parameter(via, "received").unwrap_or_default();
            format!("{} {received}", before_parameters(via))
        };
        self.list("Via").skip(1).map(sender).collect()
    }
}

impl<'a> Via<'a> {
    pub(crate) fn top(message: &'a Content) -> Option<Self> {
        let text = message.list("Via").next()?;
        let transport_and_host = before_parameters(text).splitn(3, '/').nth(2)?.trim_start();
        let (host, port) = host_and_port(transport_and_host.split_once([' ', '\t'])?.1.trim());
        let port = port.map(str::parse).transpose().ok()?;
        (!host.is_empty()).then_some(Self { text, host, port })
    }

    pub(crate) fn branch(&self) -> Cow<'a, str> {
        parameter(self.text, "branch").unwrap_or_default()
    }

    /// What a retransmission, CANCEL or ACK shares with its request (RFC 3261 17.2.3).
    pub(crate) fn identity(&self) -> String {
        format!("{} {} {}", self.branch(), self.host, self.port.unwrap_or(DEFAULT_PORT))
    }

    /// Where the responses go (RFC 3261 18.2.2, RFC 3581). That is always the source's IP address.
    /// `maddr` is not obeyed, since it could direct them at a third party.
    pub(crate) fn response_path(&self, source: Hop, force_rport: bool) -> Path {
        let stream = source.transport.is_stream();
        let port = match !stream && (force_rport || self.wants_rport()) {
            true => source.address.port(),
            false => self.port.unwrap_or(DEFAULT_PORT),
        };
        let mut hop = source;
        hop.address.set_port(port);
        Path { hop, connection: stream.then_some(source.address) }
    }

    /// The value for a response, with `received` and `rport` filled in.
    pub(crate) fn stamped(&self, source: SocketAddr) -> String {
        let ours = |piece: &&str| {
            let name = piece.split('=').next().unwrap_or_default().trim();
            name.eq_ignore_ascii_case("rport") || name.eq_ignore_ascii_case("received")
        };
        let kept: Vec<_> =
            split_outside_quotes(self.text, b';').filter(|piece| !ours(piece)).collect();
        let mut text = kept.join(";");
        if self.wants_rport() || self.host.trim_matches(['[', ']']).parse() != Ok(source.ip()) {
            let _ = write!(text, ";received={}", source.ip());
        }
        if self.wants_rport() {
            let _ = write!(text, ";rport={}", source.port());
        }
        text
    }

    pub(crate) fn wants_rport(&self) -> bool {
        parameter(self.text, "rport").is_some()
    }
}
