//! One endpoint in virtual time, and a peer that is played by writing SIP as text.

use std::time::{Duration, Instant};

use sip_ua::*;

pub(crate) const PEER: &str = "127.0.0.2:5070";
pub(crate) const OUR_SDP: &str = "v=0\r\ns=ours\r\n";
pub(crate) const THEIR_SDP: &str = "v=0\r\ns=theirs\r\n";
pub(crate) const SDP_TYPE: &str = "Content-Type: application/sdp";

pub(crate) fn peer() -> Hop {
    Hop::udp(PEER.parse().unwrap())
}

pub(crate) fn uri(text: &str) -> Uri {
    text.parse().unwrap()
}

pub(crate) fn offer() -> Content {
    Content::new().with_parts([Part::sdp(OUR_SDP)])
}

pub(crate) fn message(start: &str, fields: &[&str], body: &str) -> String {
    let fields: String = fields.iter().map(|field| format!("{field}\r\n")).collect();
    format!("{start}\r\n{fields}Content-Length: {}\r\n\r\n{body}", body.len())
}

/// What the endpoint sent, read without the crate's parser.
#[derive(Debug, Clone)]
pub(crate) struct Sent {
    pub(crate) transmit: Transmit,
    pub(crate) text: String,
    pub(crate) at: Duration,
}

impl Sent {
    /// The method or the status.
    pub(crate) fn kind(&self) -> &str {
        self.text.trim_start_matches("SIP/2.0 ").split(' ').next().unwrap()
    }

    pub(crate) fn all(&self, name: &str) -> Vec<&str> {
        let head = self.text.lines().take_while(|line| !line.is_empty());
        head.filter_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).collect()
    }

    pub(crate) fn field(&self, name: &str) -> &str {
        self.all(name).first().copied().unwrap_or_default()
    }

    pub(crate) fn body(&self) -> &str {
        self.text.split_once("\r\n\r\n").unwrap().1
    }

    /// The peer's response to this request.
    pub(crate) fn reply(&self, status: u16, fields: &[&str], body: &str) -> String {
        let mut copied = ["Via", "From", "To", "Call-ID", "CSeq"]
            .map(|name| format!("{name}: {}", self.field(name)));
        if !copied[2].contains("tag=") {
            copied[2] += ";tag=peer";
        }
        let fields: Vec<_> =
            copied.iter().map(String::as_str).chain(fields.iter().copied()).collect();
        message(&format!("SIP/2.0 {status} Whatever"), &fields, body)
    }
}

/// The peer's side of a dialog, or of requests that share a Call-ID.
#[derive(Debug, Clone)]
pub(crate) struct Far {
    to: String,
    call_id: String,
}

impl Far {
    pub(crate) fn new(call_id: &str) -> Self {
        Self { to: "<sip:us@a.example>".into(), call_id: call_id.into() }
    }

    /// In the dialog that this message of the endpoint belongs to.
    pub(crate) fn of(sent: &Sent) -> Self {
        let ours = if sent.text.starts_with("SIP/") { "To" } else { "From" };
        Self { to: sent.field(ours).into(), call_id: sent.field("Call-ID").into() }
    }

    pub(crate) fn request(&self, method: &str, cseq: u32, fields: &[&str], body: &str) -> String {
        let own = [
            format!("Via: SIP/2.0/UDP {PEER};branch=z9hG4bK{cseq}"),
            "From: <sip:them@b.example>;tag=peer".into(),
            format!("To: {}", self.to),
            format!("Call-ID: {}", self.call_id),
            format!("CSeq: {cseq} {method}"),
        ];
        let fields: Vec<_> = own.iter().map(String::as_str).chain(fields.iter().copied()).collect();
        message(&format!("{method} sip:us@127.0.0.1 SIP/2.0"), &fields, body)
    }

    pub(crate) fn bare(&self, method: &str, cseq: u32) -> String {
        self.request(method, cseq, &[], "")
    }
}

pub(crate) struct Bench {
    pub(crate) ua: Endpoint,
    pub(crate) now: Instant,
    start: Instant,
}

impl Bench {
    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    pub(crate) fn with(change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Settings::new("127.0.0.1:5060".parse().unwrap());
        change(&mut settings);
        let now = Instant::now();
        Self { ua: Endpoint::new(settings, 7), now, start: now }
    }

    pub(crate) fn feed(&mut self, text: &str) {
        self.feed_from(peer(), text);
    }

    pub(crate) fn feed_from(&mut self, source: Hop, text: &str) {
        self.ua.handle_input(self.now, Input::Message { source, bytes: text.to_owned().into() });
    }

    pub(crate) fn sent(&mut self) -> Vec<Sent> {
        let at = self.now - self.start;
        std::iter::from_fn(|| self.ua.poll_transmit())
            .map(|transmit| Sent {
                text: String::from_utf8_lossy(&transmit.bytes).into(),
                transmit,
                at,
            })
            .collect()
    }

    /// Exactly these methods or statuses must have been sent.
    #[track_caller]
    pub(crate) fn expect<const N: usize>(&mut self, kinds: [&str; N]) -> [Sent; N] {
        let sent = self.sent();
        assert_eq!(sent.iter().map(Sent::kind).collect::<Vec<_>>(), kinds, "{sent:#?}");
        sent.try_into().unwrap()
    }

    pub(crate) fn events(&mut self) -> Vec<Event> {
        std::iter::from_fn(|| self.ua.poll_event()).collect()
    }

    #[track_caller]
    pub(crate) fn event(&mut self) -> Event {
        let mut events = self.events();
        assert_eq!(events.len(), 1, "{events:#?}");
        events.remove(0)
    }

    /// Lets time pass, and returns all that was sent meanwhile.
    pub(crate) fn wait(&mut self, seconds: f64) -> Vec<Sent> {
        let end = self.now + Duration::from_secs_f64(seconds);
        let mut sent = self.sent();
        while let Some(next) = self.ua.poll_timeout().filter(|next| *next <= end) {
            self.now = self.now.max(next);
            self.ua.handle_timeout(self.now);
            sent.extend(self.sent());
        }
        self.now = end;
        sent
    }

    /// Lets time pass until something is sent, which must be one message of this kind.
    #[track_caller]
    pub(crate) fn next(&mut self, kind: &str) -> Sent {
        loop {
            match &self.sent()[..] {
                [] => self.now = self.now.max(self.ua.poll_timeout().unwrap()),
                [sent] if sent.kind() == kind => return sent.clone(),
                other => panic!("expected {kind}, got {other:#?}"),
            }
            self.ua.handle_timeout(self.now);
        }
    }

    #[track_caller]
    pub(crate) fn assert_nothing_remains(&mut self) {
        self.wait(100.0);
        assert_eq!((self.ua.load(), self.ua.poll_timeout()), (Load::default(), None));
    }

    pub(crate) fn dial(&mut self) -> (SessionId, Sent) {
        let invite = Request::new(Method::Invite, uri("sip:them@b.example")).with_content(offer());
        let session = self.ua.invite(self.now, invite, peer());
        let [invite] = self.expect(["INVITE"]);
        (session, invite)
    }

    /// A call of ours that the peer has answered with these fields.
    pub(crate) fn call_out(&mut self, fields: &[&str]) -> (SessionId, Far) {
        let (session, invite) = self.dial();
        self.feed(&invite.reply(200, &[fields, &[SDP_TYPE]].concat(), THEIR_SDP));
        self.expect(["ACK"]);
        assert!(matches!(self.event(), Event::Answered { .. }));
        (session, Far::of(&invite))
    }

    pub(crate) fn ring(&mut self, fields: &[&str]) -> SessionId {
        self.feed(&Far::new("in").request("INVITE", 1, &[fields, &[SDP_TYPE]].concat(), THEIR_SDP));
        let Event::Invite { session, .. } = self.event() else { panic!("no INVITE") };
        session
    }

    /// A call of the peer's that we have answered; the ACK is still to come.
    pub(crate) fn pick_up(&mut self, fields: &[&str]) -> (SessionId, Sent) {
        let session = self.ring(fields);
        self.ua.answer(self.now, session, Response::new(200).with_content(offer()));
        let [ok] = self.expect(["200"]);
        (session, ok)
    }

    pub(crate) fn call_in(&mut self, fields: &[&str]) -> (SessionId, Far) {
        let (session, ok) = self.pick_up(fields);
        self.feed(&Far::of(&ok).bare("ACK", 1));
        assert!(matches!(self.event(), Event::Confirmed { .. }));
        (session, Far::of(&ok))
    }
}

/// When each message of this kind left, in milliseconds.
pub(crate) fn times(sent: &[Sent], kind: &str) -> Vec<u128> {
    sent.iter().filter(|sent| sent.kind() == kind).map(|sent| sent.at.as_millis()).collect()
}
