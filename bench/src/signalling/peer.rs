//! The peer `mc.example` on one TCP connection, one request at a time.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use anyhow::{Context, Result, ensure};

const SDP: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
    m=audio {port} RTP/AVP 0\r\na=rtcp:9\r\n\
    m=application 9 udp MCPTT\r\na=fmtp:MCPTT mc_implicit_request;mc_granted\r\n";

pub(super) struct Peer {
    stream: BufReader<TcpStream>,
    serial: u32,
    /// Where its speech comes from.
    pub rtp_port: u16,
}

/// The 200 that made a dialog.
pub(super) struct Dialog(String);

impl Dialog {
    /// What follows `start` in the response, up to one of `ends`.
    pub(super) fn find(&self, start: &str, ends: &[char]) -> Result<&str> {
        let rest = self.0.split_once(start).with_context(|| format!("no {start} in {}", self.0))?.1;
        Ok(rest.split(ends).next().unwrap_or(rest))
    }
}

pub(super) fn uri_element(name: &str, uri: &str) -> String {
    format!("<mcptt-{name} type=\"Normal\"><mcpttURI>{uri}</mcpttURI></mcptt-{name}>")
}

/// The elements with which a host invites `radio` to its call number `call`.
pub(super) fn invitation(call: u32, radio: u32) -> String {
    uri_element("request-uri", &format!("sip:{radio}@lmr.example"))
        + &uri_element("calling-group-id", &format!("sip:adhoc-{call}@mc.example"))
}

fn copy(message: &str, names: &[&str]) -> String {
    let head = message.split_inclusive('\n').take_while(|line| *line != "\r\n");
    head.filter(|line| names.iter().any(|name| line.starts_with(name))).collect()
}

impl Peer {
    pub(super) fn connect(node: SocketAddr) -> Result<Self> {
        Self::on(TcpStream::connect(node)?)
    }

    pub(super) fn on(stream: TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(Self { stream: BufReader::new(stream), serial: 0, rtp_port: 9 })
    }

    /// An INVITE from Ana with these mcptt-Params, and a resource list unless `list` is empty.
    pub(super) fn invite(&mut self, elements: &str, list: &str) -> Result<Dialog> {
        let sdp = SDP.replace("{port}", &self.rtp_port.to_string());
        let mut parts = format!("--b\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n");
        if !list.is_empty() {
            parts += &format!(
                "--b\r\nContent-Type: application/resource-lists+xml\r\n\r\n<resource-lists><list>{list}</list></resource-lists>\r\n"
            );
        }
        let dialog = self.request("INVITE", "ana", elements, &parts)?;
        self.send_in(&dialog, "CSeq: 1 ACK\r\n", "ACK")?;
        Ok(dialog)
    }

    pub(super) fn release(&mut self, dialog: &Dialog) -> Result<()> {
        self.send_in(
            dialog,
            "CSeq: 2 BYE\r\nReason: SIP;cause=200;text=\"User requested release\"\r\n",
            "BYE",
        )?;
        self.success().map(drop)
    }

    /// A request outside any dialog, from `user`, which must succeed.
    pub(super) fn request(
        &mut self,
        method: &str,
        user: &str,
        elements: &str,
        parts: &str,
    ) -> Result<Dialog> {
        let caller = uri_element("calling-user-id", &format!("sip:{user}@mc.example"));
        let body = format!(
            "{parts}--b\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo><mcptt-Params>\
             <session-type>adhoc</session-type>{caller}{elements}</mcptt-Params></mcpttinfo>\r\n--b--\r\n"
        );
        let (local, n) = (self.stream.get_ref().local_addr()?, self.serial);
        let fields = format!(
            "From: <sip:cf@mc.example>;tag={n}\r\nTo: <sip:iwf@lmr.example>\r\nCall-ID: {n}@{local}\r\nCSeq: 1 {method}\r\n\
             Contact: <sip:cf@{local};transport=tcp>;isfocus\r\nAccept-Contact: *;+g.3gpp.mcptt;+g.3gpp.icsi-ref\r\n\
             Event: conference\r\nContent-Type: multipart/mixed;boundary=b\r\n"
        );
        self.send(method, &fields, &body)?;
        self.success().map(Dialog)
    }

    fn send_in(&mut self, dialog: &Dialog, more: &str, method: &str) -> Result<()> {
        let fields = copy(&dialog.0, &["From:", "To:", "Call-ID:"]);
        self.send(method, &(fields + more), "")
    }

    fn send(&mut self, method: &str, fields: &str, body: &str) -> Result<()> {
        self.serial += 1;
        let (local, n, length) = (self.stream.get_ref().local_addr()?, self.serial, body.len());
        let message = format!(
            "{method} sip:iwf@lmr.example SIP/2.0\r\nVia: SIP/2.0/TCP {local};branch=z9hG4bK{n}\r\n\
             {fields}Content-Length: {length}\r\n\r\n{body}"
        );
        Ok(self.stream.get_mut().write_all(message.as_bytes())?)
    }

    /// The next final response. Requests that come before it get a 200.
    fn success(&mut self) -> Result<String> {
        loop {
            let message = self.receive()?;
            if !message.starts_with("SIP/2.0 ") {
                let fields = copy(&message, &["Via:", "From:", "To:", "Call-ID:", "CSeq:"]);
                let response = format!("SIP/2.0 200 OK\r\n{fields}Content-Length: 0\r\n\r\n");
                self.stream.get_mut().write_all(response.as_bytes())?;
            } else if !message.starts_with("SIP/2.0 1") {
                ensure!(message.starts_with("SIP/2.0 200 "), "{message}");
                return Ok(message);
            }
        }
    }

    fn receive(&mut self) -> Result<String> {
        let mut message = String::new();
        while !message.ends_with("\r\n\r\n") {
            ensure!(self.stream.read_line(&mut message)? > 0, "the node closed the connection");
        }
        let length =
            copy(&message, &["Content-Length:"]).replace("Content-Length:", "").trim().parse()?;
        self.stream.by_ref().take(length).read_to_string(&mut message)?;
        Ok(message)
    }
}
