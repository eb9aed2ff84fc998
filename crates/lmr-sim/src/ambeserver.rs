//! An AMBEserver with an AMBE-3000 behind it, which checks what it is sent.
//!
//! With `soft-vocoder` it codes real AMBE+2 and IMBE. Without, a frame holds just the first few
//! samples of the speech: enough to tell whether each came through, in order.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use iwf_speech::codec::{Coded, Decoder, Encoder};
use lmr_adapters::{Codec, Frame};
use tokio::net::UdpSocket;
use tokio_util::sync::{CancellationToken, DropGuard};

/// The samples in a speech packet.
const SAMPLES: usize = 160;
// The protocol's numbers are written out here, and not taken from the client, so that this checks
// them.
const DMR_RATE: &[u8] = b"\x04\x31\x07\x54\x24\x00\x00\x00\x00\x00\x6F\x48";
const IMBE_RATE: &[u8] = b"\x05\x58\x08\x6B\x00\x00\x00\x00\x00\x00\x01\x58";

/// A server on loopback, until it is dropped.
pub struct AmbeServer {
    address: SocketAddr,
    chip: Arc<Mutex<Chip>>,
    _stop: DropGuard,
}

impl AmbeServer {
    /// Starts one. A chip strapped for `parity` ignores packets without it until that is turned
    /// off.
    pub async fn start(parity: bool) -> io::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let chip =
            Arc::new(Mutex::new(Chip { strapped_parity: parity, parity, ..Chip::default() }));
        let (address, stop) = (socket.local_addr()?, CancellationToken::new());
        tokio::spawn(stop.clone().run_until_cancelled_owned(serve(socket, chip.clone())));
        Ok(Self { address, chip, _stop: stop.drop_guard() })
    }

    /// Where it listens.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Ignores the next `packets`: one is a lost datagram, `usize::MAX` a hung chip, 0 recovery.
    pub fn ignore(&self, packets: usize) {
        lock(&self.chip).ignored = packets;
    }

    /// The chip loses power for a moment, and takes its modes from its pins again.
    pub fn restart(&self) {
        lock(&self.chip).execute(0, &[0x33]);
    }

    /// Whether its encoder, decoder and companding modes have been set since its last reset. Its
    /// pins ask for companding, so a frame that comes before then breaks the protocol.
    pub fn has_modes(&self) -> bool {
        lock(&self.chip).modes == [true; 3]
    }

    /// From now on it answers no command about its modes, and needs none, like some programs that
    /// stand in for a chip.
    pub fn ignore_modes(&self) {
        lock(&self.chip).ignores_modes = true;
    }

    /// How many frames it has encoded or decoded.
    pub fn frames(&self) -> usize {
        lock(&self.chip).frames
    }

    /// The packets that broke the protocol.
    pub fn violations(&self) -> Vec<Vec<u8>> {
        lock(&self.chip).violations.clone()
    }
}

fn lock(chip: &Mutex<Chip>) -> MutexGuard<'_, Chip> {
    chip.lock().unwrap_or_else(PoisonError::into_inner)
}

async fn serve(socket: UdpSocket, chip: Arc<Mutex<Chip>>) -> io::Result<()> {
    let mut buffer = [0; 1024];
    loop {
        let (len, client) = socket.recv_from(&mut buffer).await?;
        let answer = lock(&chip).handle(&buffer[..len]);
        if let Some(answer) = answer {
            socket.send_to(&answer, client).await?;
        }
    }
}

#[derive(Default)]
struct Chip {
    strapped_parity: bool,
    parity: bool,
    codec: Option<Codec>,
    /// Whether the encoder, decoder and companding modes have been set.
    modes: [bool; 3],
    ignores_modes: bool,
    encoder: Option<Encoder>,
    decoder: Option<Decoder>,
    ignored: usize,
    frames: usize,
    violations: Vec<Vec<u8>>,
}

fn xor(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |parity, byte| parity ^ byte)
}

impl Chip {
    fn handle(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        if let Some(left) = self.ignored.checked_sub(1) {
            self.ignored = left;
            return None;
        }
        if self.ignores_modes && matches!(packet, [0x61, _, _, 0, 0x05 | 0x06 | 0x32, ..]) {
            return None;
        }
        // A packet is the start byte, a length, a type and fields. With parity, the last field is
        // 0x2F and an XOR.
        let has_valid_parity = matches!(packet, [_, .., 0x2F, _] if xor(&packet[1..]) == 0);
        if self.parity && !has_valid_parity {
            return None;
        }
        let answer = match packet {
            [0x61, high, low, kind, fields @ ..]
                if usize::from(u16::from_be_bytes([*high, *low])) == fields.len() =>
            {
                let has_parity = has_valid_parity && (self.parity || *kind == 0);
                self.execute(
                    *kind,
                    &fields[..fields.len().saturating_sub(2 * usize::from(has_parity))],
                )
            }
            _ => None,
        };
        let Some(mut body) = answer else {
            self.violations.push(packet.to_vec());
            return None;
        };
        let length = (body.len() as u16 - 1 + 2 * u16::from(self.parity)).to_be_bytes();
        if self.parity {
            body.extend([0x2F, xor(&length) ^ xor(&body) ^ 0x2F]);
        }
        Some([&[0x61], &length[..], &body].concat())
    }

    /// Carries out a packet of type `kind`: 0 is control, 1 a frame to decode, and 2 speech to
    /// encode. Gives the type and fields of the answer, or `None` if the packet breaks the
    /// protocol.
    fn execute(&mut self, kind: u8, fields: &[u8]) -> Option<Vec<u8>> {
        match (kind, fields) {
            // Reset.
            (0, [0x33]) => {
                (self.parity, self.codec) = (self.strapped_parity, None);
                self.modes = [false; 3];
                return Some(vec![0, 0x39]);
            }
            // Parity mode.
            (0, [0x3F, on @ (0 | 1)]) => self.parity = *on == 1,
            // Encoder mode, decoder mode and companding.
            (0, [0x05, 0, 0]) => self.modes[0] = true,
            (0, [0x06, 0, 0]) => self.modes[1] = true,
            (0, [0x32, 0]) => self.modes[2] = true,
            (1 | 2, _) if self.modes != [true; 3] && !self.ignores_modes => return None,
            // Rate words.
            (0, [0x0A, words @ ..]) if words == DMR_RATE => self.codec = Some(Codec::AmbePlus2),
            (0, [0x0A, words @ ..]) if words == IMBE_RATE => self.codec = Some(Codec::Imbe),
            // Initialise the encoder and the decoder.
            (0, [0x0B, 0x03]) => {
                self.encoder = self.codec.and_then(|codec| Encoder::new(codec.into()));
                self.decoder = self.codec.and_then(|codec| Decoder::new(codec.into()));
            }
            (1, [1, count, bits @ ..]) if usize::from(*count) == 8 * bits.len() => {
                return self.decode(bits);
            }
            (2, [0, 160, samples @ ..]) if samples.len() == 2 * SAMPLES => {
                return self.encode(samples);
            }
            _ => return None,
        }
        Some(vec![0, fields[0], 0])
    }

    fn encode(&mut self, samples: &[u8]) -> Option<Vec<u8>> {
        let codec = self.codec?;
        let pcm: Vec<_> = samples.as_chunks().0.iter().copied().map(i16::from_be_bytes).collect();
        let frame = match &mut self.encoder {
            Some(encoder) => encoder.encode(&pcm).to_frame(codec),
            None => Frame::new(codec, samples[..codec.frame_len()].to_vec()),
        };
        self.frames += 1;
        Some([&[1, 1, 8 * codec.frame_len() as u8], frame.data()?].concat())
    }

    fn decode(&mut self, bits: &[u8]) -> Option<Vec<u8>> {
        let codec = self.codec.filter(|codec| codec.frame_len() == bits.len())?;
        let mut samples: Vec<_> = match &mut self.decoder {
            Some(decoder) => {
                let pcm = decoder.decode(&Coded::from(Frame::new(codec, bits.to_vec())));
                pcm.into_iter().flat_map(i16::to_be_bytes).collect()
            }
            None if bits == codec.silence() => Vec::new(),
            None => bits.to_vec(),
        };
        samples.resize(2 * SAMPLES, 0);
        self.frames += 1;
        Some([&[2, 0, 160], &samples[..]].concat())
    }
}
