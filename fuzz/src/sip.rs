//! A SIP neighbour. It fills in what a step leaves out, since no fuzzer can guess a tag or a branch.

use std::net::SocketAddr;

use bytes::Bytes;
use sip_ua::{Content, Hop, Input, Message, Transmit};

use crate::script::Step;

#[derive(Debug)]
pub struct Neighbour {
    pub address: SocketAddr,
    /// Its host in Via.
    host: &'static str,
    uri: &'static str,
    requests: u32,
    heard: Vec<Message>,
}

impl Neighbour {
    pub fn new(address: SocketAddr, host: &'static str, uri: &'static str) -> Self {
        Self { address, host, uri, requests: 0, heard: Vec::new() }
    }

    /// Takes what is sent to it, which must be well-formed.
    pub fn hear(&mut self, transmit: &Transmit) -> Option<&Content> {
        let text = String::from_utf8_lossy(&transmit.bytes);
        let (head, _) = text.split_once("\r\n\r\n").expect("the head ends");
        assert!(!head.split("\r\n").any(|line| line.contains(char::is_control)), "{text:?}");
        match Message::parse(transmit.bytes.clone()) {
            Ok(message) => self.heard.push(message),
            // The refusal of a malformed request repeats its fields as they are.
            Err(_) if ["SIP/2.0 4", "SIP/2.0 5"].iter().any(|start| text.starts_with(start)) => {
                return None;
            }
            Err(error) => panic!("{error}: {text:?}"),
        }
        self.heard.last().map(content)
    }

    /// | Action | Its data are |
    /// |---|---|
    /// | `x` | a whole datagram |
    /// | `n` | a new request |
    /// | `d` | a request in the dialog of the message that was heard `number` messages ago |
    /// | `r` | a response to the request that was heard `number` requests ago |
    pub fn say(&mut self, step: Step<'_>) -> Option<Input> {
        let bytes = match step.action.to_ascii_lowercase() {
            b'x' => Bytes::copy_from_slice(step.data),
            b'n' => complete(step.data, &self.request_fields(step, None)),
            b'd' => {
                let earlier = self.heard.iter().nth_back(step.number.into())?.clone();
                complete(step.data, &self.request_fields(step, Some(&earlier)))
            }
            b'r' => {
                let mut requests = self.heard.iter().filter(|m| matches!(m, Message::Request(_)));
                let request = content(requests.nth_back(step.number.into())?);
                let field = |name| (name, request.header(name).unwrap_or_default().to_owned());
                let mut fields = ["Via", "From", "To", "Call-ID", "CSeq"].map(field);
                fields[2].1 = tagged(&fields[2].1);
                complete(step.data, &fields)
            }
            _ => return None,
        };
        Some(Input::Message { source: Hop::udp(self.address), bytes })
    }

    fn request_fields(&mut self, step: Step<'_>, earlier: Option<&Message>) -> [Field; 5] {
        self.requests += 1;
        let (count, text) = (self.requests, String::from_utf8_lossy(step.data));
        let mut words = text.split(' ');
        let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let mut via = format!("SIP/2.0/UDP {};branch=z9hG4bK{count}", self.host);
        let (mut from, mut to) = (format!("<{}>", self.uri), format!("<{target}>"));
        let (mut call_id, mut sequence) = (count.to_string(), count.to_string());
        if let Some(earlier) = earlier {
            let field = |name| content(earlier).header(name).unwrap_or_default().to_owned();
            (from, to, call_id) = (field("From"), field("To"), field("Call-ID"));
            if matches!(earlier, Message::Request(_)) {
                (from, to) = (to, from);
            }
            if matches!(method, "ACK" | "CANCEL") {
                sequence = field("CSeq").split(' ').next().unwrap_or_default().to_owned();
                via = field("Via");
            }
        }
        [
            ("Via", via),
            ("From", tagged(&from)),
            ("To", to),
            ("Call-ID", call_id),
            ("CSeq", format!("{sequence} {method}")),
        ]
    }
}

type Field = (&'static str, String);

fn content(message: &Message) -> &Content {
    match message {
        Message::Request(request) => request,
        Message::Response(response) => response,
    }
}

fn tagged(address: &str) -> String {
    if address.contains("tag=") { address.to_owned() } else { format!("{address};tag=far") }
}

/// Gives the head CR LF line ends, and those of `fields` that it lacks.
fn complete(text: &[u8], fields: &[Field]) -> Bytes {
    let (head, body) = match text.windows(2).position(|pair| pair == b"\n\n") {
        Some(end) => (&text[..end], &text[end + 2..]),
        None => (text.trim_ascii_end(), &[][..]),
    };
    let lines = || head.split(|byte| *byte == b'\n');
    let mut message: Vec<u8> = lines().flat_map(|line| [line, b"\r\n"].concat()).collect();
    for (name, value) in fields {
        if !lines().any(|line| line.starts_with(format!("{name}:").as_bytes())) {
            message.extend(format!("{name}: {value}\r\n").bytes());
        }
    }
    [&message[..], b"\r\n", body].concat().into()
}
