//! The load generator, which is the same for every tool: one thread that talks and records.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    thread,
    time::{Duration, Instant, SystemTime},
};

use anyhow::Result;

use super::{clip::Clip, format::Format, os, recording::Recording};

const TICK: Duration = Duration::from_millis(1);
const TICKS_PER_FRAME: usize = 20;
/// Talkers start within this many frames of each other.
pub(super) const STAGGER: usize = 20;
/// How long the last frame may take, in ticks.
const GRACE: usize = 150;
/// A listener's socket is emptied this often, in ticks.
const READ_INTERVAL: usize = 500;

/// What a call carries.
#[derive(Debug, Clone, Copy)]
pub(super) struct Shape {
    pub from: Format,
    pub to: Format,
    pub listeners: usize,
}

/// The generator's end of a call that is set up.
pub(super) struct Call {
    pub shape: Shape,
    pub talker: UdpSocket,
    /// Where the talker sends.
    pub tool: SocketAddr,
    pub ssrc: u32,
    pub listeners: Vec<UdpSocket>,
    /// The datagram that ends a talk burst, with its socket and destination.
    pub farewell: Option<(UdpSocket, SocketAddr, Vec<u8>)>,
    /// How many more frames come out than go in, when all is well.
    pub surplus: isize,
}

/// Has every talker say `frames` of the clip. Gives what each listener got, call by call.
pub(super) fn run(calls: &[Call], clip: &Clip, frames: usize) -> Result<Vec<Recording>> {
    let mut listeners = Vec::new();
    for (index, call) in calls.iter().enumerate() {
        for socket in &call.listeners {
            socket.set_nonblocking(true)?;
            listeners.push((socket, index, Recording::new(call, Clip::start(index))));
        }
    }
    // Calls are spread evenly over the 20 ms, and those in one tick start in different frames.
    let mut by_phase = vec![Vec::new(); TICKS_PER_FRAME];
    for (index, call) in calls.iter().enumerate() {
        by_phase[index * TICKS_PER_FRAME / calls.len()].push((index, call));
    }
    let mut sent = vec![Vec::with_capacity(frames); calls.len()];

    let start = Instant::now();
    for tick in 0..(STAGGER + frames + 1) * TICKS_PER_FRAME + GRACE {
        thread::sleep((start + TICK * tick as u32).saturating_duration_since(Instant::now()));
        for &(index, call) in &by_phase[tick % TICKS_PER_FRAME] {
            match ((tick / TICKS_PER_FRAME).checked_sub(index % STAGGER), &call.farewell) {
                (Some(frame), _) if frame < frames => {
                    let payload = clip.payload(call.shape.from, Clip::start(index) + frame);
                    let packet = call.shape.from.packet(call.ssrc, frame as u32, payload)?;
                    sent[index].push(SystemTime::now());
                    call.talker.send_to(&packet, call.tool)?;
                }
                (Some(frame), Some((socket, to, bytes))) if frame == frames => {
                    socket.send_to(bytes, to)?;
                }
                _ => {}
            }
        }
        let due = listeners.iter_mut().skip(tick % READ_INTERVAL).step_by(READ_INTERVAL);
        for (socket, _, recording) in due {
            read(socket, recording)?;
        }
    }
    let finish = |(socket, index, mut recording): (_, usize, Recording)| {
        read(socket, &mut recording)?;
        recording.sent.clone_from(&sent[index]);
        Ok(recording)
    };
    listeners.into_iter().map(finish).collect()
}

fn read(socket: &UdpSocket, recording: &mut Recording) -> io::Result<()> {
    let mut buffer = [0; 1500];
    loop {
        match os::receive(socket, &mut buffer) {
            Ok((datagram, arrival)) => recording.push(datagram, arrival),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error),
        }
    }
}
