//! SIP messages, URIs, addresses, Via, multipart, digest and stream framing, and the endpoint.

#![no_main]

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use iwf_fuzz::{
    script::{Clocked, steps},
    sip::Neighbour,
};
use sip_ua::{
    Binding, Bindings, Content, Endpoint, Event, Hop, Method, NameAddr, Part, Request, Response,
    SessionId, Settings, Target, Uri,
    digest::{Authenticator, Credentials},
    net::codec::Framer,
};
use tokio_util::codec::Decoder;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut agent = Agent::new();
    for step in steps(input) {
        match step.action {
            b'a' => address(&String::from_utf8_lossy(step.data)),
            b'f' => stream(step.data, usize::from(step.number) + 1),
            b's' => agent.start(step.number),
            b'w' => agent.wait(step.duration()),
            _ => {
                let Some(input) = agent.far.say(step) else { continue };
                agent.endpoint.handle_input(agent.now, input);
                agent.react();
            }
        }
    }
    agent.wait(Duration::from_secs(40));
});

fn address(text: &str) {
    if let Ok(uri) = text.parse::<Uri>() {
        assert!(!text.contains(|c: char| c.is_control() || " \"<>".contains(c)), "{text:?}");
        _ = (uri.port(), uri.socket_addr(), uri.parameter("lr"), uri.address_of_record());
    }
    if let Ok(address) = text.parse::<NameAddr>() {
        let written = address.with_parameter("tag", "x").to_string();
        let read: NameAddr = written.parse().expect("what was written can be read");
        assert_eq!((read.parameter("tag"), read.to_string()), (Some("x".into()), written));
    }
}

/// Frames do not depend on how the stream is cut.
fn stream(bytes: &[u8], cut: usize) {
    let frames = |cut: usize| {
        let (mut framer, mut buffer) = (Framer::new(200), BytesMut::new());
        let mut frames = Vec::new();
        for chunk in bytes.chunks(cut) {
            buffer.extend_from_slice(chunk);
            while let Ok(Some(frame)) = framer.decode(&mut buffer) {
                frames.push(frame);
            }
        }
        frames
    };
    assert_eq!(frames(cut), frames(usize::MAX));
}

fn multipart(content: &Content) {
    let parts = content.parts().unwrap_or_default();
    if parts.len() > 1 {
        assert_eq!(Content::new().with_parts(parts.clone()).parts(), Ok(parts));
    }
}

/// An application that accepts whatever it can.
struct Agent {
    endpoint: Endpoint,
    authenticator: Authenticator,
    bindings: Bindings,
    far: Neighbour,
    session: Option<SessionId>,
    now: Instant,
}

fn offer() -> Content {
    Content::new().with_parts([Part::sdp(Bytes::from_static(b"v=0\r\n"))])
}

impl Agent {
    fn new() -> Self {
        let mut settings = Settings::new(([127, 0, 0, 1], 5060).into());
        settings.reliable_provisionals = true;
        Self {
            endpoint: Endpoint::new(settings, 0),
            bindings: Bindings::default(),
            authenticator: Authenticator::new("a", [0; 32]),
            far: Neighbour::new(([127, 0, 0, 2], 5060).into(), "127.0.0.2", "sip:far@b"),
            session: None,
            now: Instant::now(),
        }
    }

    fn start(&mut self, what: u8) {
        let (endpoint, now) = (&mut self.endpoint, self.now);
        let request = |method| Request::new(method, "sip:far@b".parse().expect("a URI"));
        let hop = Hop::udp(self.far.address);
        let target = Target::from(hop).with_backups((what >= 128).then_some(hop));
        let target = target.with_credentials(Credentials::new("near", "secret"));
        match (what % 6, self.session) {
            (0, _) => {
                let invite = request(Method::Invite).with_content(offer());
                self.session = Some(endpoint.invite(now, invite, target));
            }
            (1, _) => {
                let subscribe = request(Method::Subscribe).with_header("Event", "conference");
                endpoint.subscribe(now, subscribe, target);
            }
            (2, _) => _ = endpoint.register(now, request(Method::Register), target),
            (3, Some(id)) => _ = endpoint.request_in_session(now, id, Method::Invite, offer()),
            (4, Some(id)) => endpoint.hang_up(now, id, Content::new()),
            _ => _ = endpoint.request(now, request(Method::Message), target),
        }
        self.react();
    }

    fn react(&mut self) {
        let (endpoint, now) = (&mut self.endpoint, self.now);
        let ok = || Response::new(200).with_content(offer());
        while let Some(event) = endpoint.poll_event() {
            match event {
                Event::Invite { session, incoming } => {
                    multipart(&incoming.request);
                    self.session = Some(session);
                    if incoming.request.header("Require").is_some() {
                        endpoint.answer(now, session, Response::new(183).with_content(offer()));
                    }
                    if incoming.request.uri().user() != Some("slow") {
                        endpoint.answer(now, session, ok());
                    }
                }
                Event::Request(incoming) if incoming.request.method() == Method::Subscribe => {
                    endpoint.accept_subscription(now, incoming.id, Response::new(200), offer());
                }
                Event::Request(incoming) if incoming.request.method() == Method::Register => {
                    let request = &incoming.request;
                    let lifetimes = Duration::from_secs(60)..=Duration::from_secs(3600);
                    _ = self.bindings.update(now, &incoming, lifetimes.clone());
                    _ = self
                        .bindings
                        .preferred()
                        .map(|it| (it.request(Method::Invite), it.target()));
                    let denial = self.authenticator.verify(now, request, |_| Some("secret"));
                    let response = match (Binding::read(request, lifetimes), denial) {
                        (Err(refusal), _) => refusal,
                        (Ok(binding), Err(denial)) => {
                            let challenge = self.authenticator.challenge(now, denial);
                            binding.response().with_content((*challenge).clone())
                        }
                        (Ok(_), Ok(user)) => panic!("{user} got in without a nonce of ours"),
                    };
                    endpoint.respond(now, incoming.id, response);
                }
                Event::Request(incoming) | Event::SessionRequest { incoming, .. } => {
                    multipart(&incoming.request);
                    endpoint.respond(now, incoming.id, ok());
                }
                Event::Response { response, .. } => _ = response.warnings().count(),
                _ => {}
            }
        }
        while let Some(transmit) = endpoint.poll_transmit() {
            self.far.hear(&transmit);
        }
    }
}

impl Clocked for Agent {
    fn now(&mut self) -> &mut Instant {
        &mut self.now
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.endpoint.poll_timeout()
    }

    fn handle_timeout(&mut self) {
        self.endpoint.handle_timeout(self.now);
        self.react();
    }
}
