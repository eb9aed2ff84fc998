//! rtpengine in userspace, driven through its `ng` protocol.

use std::{
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::{
    format::{Format, media_address},
    load::{Call, Shape},
    os,
    stage::{MEDIA_PORTS, behind_the_generator},
};
use crate::{node::free_address, process::Process};

/// Name, clock, channels, bit rate, packet time and `fmtp`, in which `--` stands for `=`.
const AMR_WB: &str = "AMR-WB/16000/1/12650/20/mode-set--2";

pub(super) struct Rtpengine {
    pub process: Process,
    control: Control,
    _folder: TempDir,
}

impl Rtpengine {
    /// It has no calls with several listeners, so each of those becomes a call for each listener.
    pub(super) fn start(shapes: &[Shape]) -> Result<(Self, Vec<Call>)> {
        let (address, folder) = (free_address()?, TempDir::new()?);
        let mut command = behind_the_generator("rtpengine");
        command.args(["--config-file=none", "--table=-1", "--interface=127.0.0.1", "--foreground"]);
        command.args(["--log-stderr", "--log-level=4", &format!("--listen-ng={address}")]);
        command.args([
            format!("--port-min={}", MEDIA_PORTS[0]),
            format!("--port-max={}", MEDIA_PORTS[1]),
        ]);
        let mut process = Process::start(&mut command, &folder.path().join("log"))?;
        let mut control = Control { socket: os::bind()?, address, cookie: 0 };
        control.socket.set_read_timeout(Some(Duration::from_millis(50)))?;
        process.wait_until(|| control.ask(&text("command", "ping")).is_ok())?;
        control.socket.set_read_timeout(Some(Duration::from_secs(5)))?;

        let mut engine = Self { process, control, _folder: folder };
        let legs =
            shapes.iter().flat_map(|&shape| vec![Shape { listeners: 1, ..shape }; shape.listeners]);
        let calls =
            (1..).zip(legs).map(|(id, shape)| engine.call(id, shape)).collect::<Result<_>>()?;
        Ok((engine, calls))
    }

    /// The G.711 party always makes the offer.
    fn call(&mut self, id: u32, shape: Shape) -> Result<Call> {
        let (pcm, amr) = (os::bind()?, os::bind()?);
        let call = text("call-id", &id.to_string()) + &text("from-tag", "a");
        let offer = [
            text("command", "offer"),
            text("sdp", &Format::Pcmu.describe(pcm.local_addr()?)),
            format!("5:codecd4:maskl3:alle9:transcodel{}:{AMR_WB}ee", AMR_WB.len()),
        ];
        let for_amr = media_address(&self.control.ask(&(offer.concat() + &call))?, "audio")?;
        let answer = [
            text("command", "answer"),
            text("to-tag", "b"),
            text("sdp", &Format::AmrWb.describe(amr.local_addr()?)),
        ];
        let for_pcm = media_address(&self.control.ask(&(answer.concat() + &call))?, "audio")?;
        let (talker, tool, listener) =
            if shape.from == Format::Pcmu { (pcm, for_pcm, amr) } else { (amr, for_amr, pcm) };
        // Its resampler keeps back part of a frame, so the last is never whole.
        Ok(Call {
            shape,
            talker,
            tool,
            ssrc: id,
            listeners: vec![listener],
            farewell: None,
            surplus: -1,
        })
    }
}

/// An entry of a bencoded dictionary.
fn text(key: &str, value: &str) -> String {
    format!("{}:{key}{}:{value}", key.len(), value.len())
}

struct Control {
    socket: UdpSocket,
    address: SocketAddr,
    cookie: u32,
}

impl Control {
    fn ask(&mut self, entries: &str) -> Result<String> {
        self.cookie += 1;
        let (cookie, mut buffer) = (format!("{} ", self.cookie), [0; 4096]);
        self.socket.send_to(format!("{cookie}d{entries}e").as_bytes(), self.address)?;
        loop {
            let len = self.socket.recv(&mut buffer)?;
            if let Some(reply) = String::from_utf8_lossy(&buffer[..len]).strip_prefix(&cookie) {
                ensure!(!reply.contains("6:result5:error"), "rtpengine: {reply}");
                return Ok(reply.to_owned());
            }
        }
    }
}
