//! A bad network, in user space.
//!
//! Every party binds 127.0.0.1, and knows the others under the same ports of 127.0.0.2. The relay
//! has those ports. It swaps the two addresses, also inside SIP, so that speech and floor control
//! follow the SDP through it. It takes no TCP, so large requests fall back to UDP and get lost too.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, Mutex},
    time::Duration,
};

use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::{net::UdpSocket, time::sleep};

pub const LOSS: f64 = 0.05;
pub const JITTER: Duration = Duration::from_millis(60);

const NEAR: Ipv4Addr = Ipv4Addr::LOCALHOST;
const FAR: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Traffic {
    Sip,
    Rtp,
    Floor,
    Dmr,
    Analog,
    /// The DMR link that flaps.
    Flapping,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Count {
    /// Offered while the link was up.
    pub seen: u32,
    pub dropped: u32,
    /// Offered while it was down.
    pub cut: u32,
    /// The sum of the times for which packets were really held.
    pub held: Duration,
}

#[derive(Debug, Default)]
struct State {
    sockets: BTreeMap<u16, Arc<UdpSocket>>,
    counts: BTreeMap<Traffic, Count>,
    down: bool,
}

#[derive(Debug, Clone)]
pub struct Network {
    seed: u64,
    state: Arc<Mutex<State>>,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self { seed, state: Arc::default() }
    }

    /// Gives the address at which `port` is reached through the relay.
    pub fn carry(&self, port: u16, traffic: Traffic) -> SocketAddr {
        self.socket(port, traffic).local_addr().unwrap()
    }

    /// Cuts or mends [`Traffic::Flapping`].
    pub fn set_down(&self, down: bool) {
        self.state.lock().unwrap().down = down;
    }

    pub fn counts(&self) -> BTreeMap<Traffic, Count> {
        self.state.lock().unwrap().counts.clone()
    }

    fn socket(&self, port: u16, traffic: Traffic) -> Arc<UdpSocket> {
        let mut state = self.state.lock().unwrap();
        let random = StdRng::seed_from_u64(self.seed << 16 | state.sockets.len() as u64);
        let bind = || {
            let socket = std::net::UdpSocket::bind((FAR, port)).unwrap();
            socket.set_nonblocking(true).unwrap();
            let socket = Arc::new(UdpSocket::from_std(socket).unwrap());
            tokio::spawn(self.clone().relay(socket.clone(), traffic, random));
            socket
        };
        state.sockets.entry(port).or_insert_with(bind).clone()
    }

    async fn relay(self, socket: Arc<UdpSocket>, traffic: Traffic, mut random: StdRng) {
        let (port, mut buffer) = (socket.local_addr().unwrap().port(), vec![0; 65_535]);
        loop {
            let (length, from) = socket.recv_from(&mut buffer).await.unwrap();
            let (arrived, lost) = (std::time::Instant::now(), random.random_bool(LOSS));
            let delay = JITTER.mul_f64(random.random());
            if !self.admits(traffic, lost) {
                continue;
            }
            let mut datagram = buffer[..length].to_vec();
            if traffic == Traffic::Sip {
                swap_addresses(&mut datagram);
            }
            let (source, state) = (self.socket(from.port(), traffic), self.state.clone());
            tokio::spawn(async move {
                sleep(delay).await;
                source.send_to(&datagram, (NEAR, port)).await.unwrap();
                state.lock().unwrap().counts.entry(traffic).or_default().held += arrived.elapsed();
            });
        }
    }

    fn admits(&self, traffic: Traffic, lost: bool) -> bool {
        let mut state = self.state.lock().unwrap();
        let cut = state.down && traffic == Traffic::Flapping;
        let count = state.counts.entry(traffic).or_default();
        if cut {
            count.cut += 1;
        } else {
            count.seen += 1;
            count.dropped += u32::from(lost);
        }
        !cut && !lost
    }
}

/// The two are equally long, so Content-Length stays right.
fn swap_addresses(message: &mut [u8]) {
    let [near, far] = [NEAR, FAR].map(|address| address.to_string().into_bytes());
    for at in 0..message.len() {
        for (old, new) in [(&near, &far), (&far, &near)] {
            if message[at..].starts_with(old) {
                message[at..][..new.len()].copy_from_slice(new);
                break;
            }
        }
    }
}
