//! The two sockets of each leg, and the tasks that read them.

use std::{
    collections::VecDeque,
    io,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    sync::{Arc, Weak},
    time::Instant,
};

use bytes::Bytes;
use mcptt_core::LegId;
use socket2::SockRef;
use tokio::{
    net::UdpSocket,
    runtime::Handle,
    sync::{mpsc, watch},
    task::AbortHandle,
};

use crate::media::{
    Settings,
    bridge::Environment,
    meters::{Counted, DropCause},
    plan::{LocalPorts, MediaEvent},
};

/// 240 ms of G.711, with room for headers.
const MAX_DATAGRAM: usize = 2048;
/// What is kept of the packets that reach a leg before its first plan.
const MAX_UNATTACHED: usize = 16;
/// Reports, descriptions and goodbyes (RFC 3550 12.1) go to the port above speech by default.
const PLAIN_RTCP: RangeInclusive<u8> = 200..=203;

#[derive(Debug)]
pub(super) struct Datagram {
    pub leg: LegId,
    pub from: SocketAddr,
    pub arrival: Instant,
    pub bytes: Bytes,
}

#[derive(Debug)]
pub(super) struct Port {
    pub address: SocketAddr,
    socket: UdpSocket,
}

impl Port {
    /// Goes straight to the kernel: tokio refuses to send until it has polled a new socket.
    pub(super) fn send(&self, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        SockRef::from(&self.socket).send_to(bytes, &to.into()).map(drop)
    }

    async fn receive(&self) -> io::Result<(SocketAddr, Bytes)> {
        // The buffer is on the stack, not in the task, so that an idle leg stays small.
        let read = || {
            let mut buffer = [0; MAX_DATAGRAM];
            let (len, from) = self.socket.try_recv_from(&mut buffer)?;
            Ok::<_, io::Error>((from, Bytes::copy_from_slice(&buffer[..len])))
        };
        loop {
            tokio::task::consume_budget().await;
            self.socket.readable().await?;
            // Other errors tell of earlier datagrams that could not be delivered.
            if let Ok(datagram) = read() {
                return Ok(datagram);
            }
        }
    }
}

pub(super) struct LegPorts {
    speech: Arc<Port>,
    floor: Arc<Port>,
    bridge: watch::Sender<Option<mpsc::Sender<Datagram>>>,
    readers: [AbortHandle; 2],
    _counted: [Counted; 2],
}

impl LegPorts {
    pub(super) fn local(&self) -> LocalPorts {
        LocalPorts { speech: self.speech.address, floor: self.floor.address }
    }

    /// A bridge does not keep the port from closing.
    pub(super) fn speech(&self) -> Weak<Port> {
        Arc::downgrade(&self.speech)
    }

    pub(super) fn floor(&self) -> &Port {
        &self.floor
    }

    /// Sends the leg's speech to `bridge` from now on.
    pub(super) fn attach(&self, bridge: &mpsc::Sender<Datagram>) {
        if !self.bridge.borrow().as_ref().is_some_and(|known| known.same_channel(bridge)) {
            self.bridge.send_replace(Some(bridge.clone()));
        }
    }
}

impl Drop for LegPorts {
    fn drop(&mut self) {
        self.readers.iter().for_each(AbortHandle::abort);
    }
}

pub(super) struct PortPool {
    address: IpAddr,
    dscp: u8,
    /// Even ports, the least recently used first, so that stray packets of a call miss the next.
    free: VecDeque<u16>,
}

impl PortPool {
    pub(super) fn new(settings: &Settings) -> io::Result<Self> {
        let free = settings.speech_ports().collect();
        let pool = Self { address: settings.address, dscp: settings.dscp, free };
        pool.bind(0)?;
        Ok(pool)
    }

    pub(super) fn open(
        &mut self,
        leg: LegId,
        threads: &Handle,
        env: &Arc<Environment>,
        events: &mpsc::Sender<MediaEvent>,
    ) -> Option<LegPorts> {
        let signalling = Handle::try_current().unwrap_or_else(|_| threads.clone());
        let (speech, floor) = self.bind_pair(threads, &signalling)?;
        let (bridge, attached) = watch::channel(None);
        let readers = [
            threads.spawn(read_speech(leg, speech.clone(), attached, env.clone())).abort_handle(),
            signalling.spawn(read_floor(leg, floor.clone(), events.clone())).abort_handle(),
        ];
        let _counted = [(); 2].map(|()| Counted::new(&env.meters.ports));
        Some(LegPorts { speech, floor, bridge, readers, _counted })
    }

    pub(super) fn close(&mut self, ports: LegPorts) {
        self.free.push_back(ports.speech.address.port());
    }

    fn bind_pair(&mut self, speech: &Handle, floor: &Handle) -> Option<(Arc<Port>, Arc<Port>)> {
        let register = |port, runtime: &Handle| {
            let _context = runtime.enter();
            let socket = UdpSocket::from_std(self.bind(port)?)?;
            Ok::<_, io::Error>(Arc::new(Port {
                address: SocketAddr::new(self.address, port),
                socket,
            }))
        };
        let mut tried = self.free.iter().enumerate();
        let (busy, pair) = loop {
            let (index, &port) = tried.next()?;
            match register(port, speech).and_then(|first| Ok((first, register(port + 1, floor)?))) {
                Ok(pair) => break (index, pair),
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                Err(error) => {
                    tracing::warn!(port, %error, "cannot bind a media port");
                    return None;
                }
            }
        };
        self.free.rotate_left(busy);
        self.free.pop_front();
        Some(pair)
    }

    fn bind(&self, port: u16) -> io::Result<std::net::UdpSocket> {
        let socket = std::net::UdpSocket::bind((self.address, port))?;
        socket.set_nonblocking(true)?;
        let class = u32::from(self.dscp) << 2;
        match self.address {
            IpAddr::V4(_) => SockRef::from(&socket).set_tos_v4(class)?,
            IpAddr::V6(_) => SockRef::from(&socket).set_tclass_v6(class)?,
        }
        Ok(socket)
    }
}

async fn read_speech(
    leg: LegId,
    port: Arc<Port>,
    mut attached: watch::Receiver<Option<mpsc::Sender<Datagram>>>,
    env: Arc<Environment>,
) {
    let mut waiting = VecDeque::new();
    loop {
        tokio::select! {
            Ok((from, bytes)) = port.receive() => {
                if waiting.len() == MAX_UNATTACHED {
                    waiting.pop_front();
                    env.meters.dropped(DropCause::NoFloor, 1);
                }
                waiting.push_back(Datagram { leg, from, arrival: Instant::now(), bytes });
            }
            Ok(()) = attached.changed() => {}
            else => return,
        }
        if let Some(bridge) = attached.borrow().as_ref().filter(|bridge| !bridge.is_closed()) {
            let refused = waiting.drain(..).filter_map(|datagram| bridge.try_send(datagram).err());
            refused.for_each(|_| env.meters.dropped(DropCause::Congested, 1));
        }
    }
}

async fn read_floor(leg: LegId, port: Arc<Port>, events: mpsc::Sender<MediaEvent>) {
    while let Ok((from, bytes)) = port.receive().await {
        if !bytes.get(1).is_some_and(|packet_type| PLAIN_RTCP.contains(packet_type))
            && events.send(MediaEvent::Floor { leg, from, bytes }).await.is_err()
        {
            return;
        }
    }
}
