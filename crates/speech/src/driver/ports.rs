//! The sockets of a leg, and the tasks that read them.

use std::{
    collections::VecDeque,
    io,
    net::SocketAddr,
    ops::RangeInclusive,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};

use bytes::Bytes;
use mcptt_core::LegId;
use socket2::SockRef;
use tokio::{net::UdpSocket, runtime::Handle, sync::mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::handle::BridgeHandle;
use crate::{
    bridge::Environment,
    meters::DropCause,
    plan::{LocalPorts, MediaEvent, PortKind},
};

/// 240 ms of G.711, with room for headers.
const MAX_DATAGRAM: usize = 2048;
/// What is kept of the packets that reach a leg before its first plan.
const MAX_UNATTACHED: usize = 16;
/// Reports, descriptions and goodbyes (RFC 3550 12.1), which on a floor control port are
/// keep-alives.
const PLAIN_RTCP: RangeInclusive<u8> = 200..=203;

#[derive(Debug)]
pub(super) struct Datagram {
    pub leg: LegId,
    pub port: PortKind,
    pub from: SocketAddr,
    pub arrival: Instant,
    pub bytes: Bytes,
}

#[derive(Debug, Clone)]
pub(super) struct Port {
    pub address: SocketAddr,
    socket: Arc<UdpSocket>,
}

impl Port {
    /// The socket belongs to the current runtime.
    pub(super) fn bind(address: SocketAddr, dscp: u8) -> io::Result<Self> {
        let socket = std::net::UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        // The code point is the upper six bits of the traffic class.
        let class = u32::from(dscp) << 2;
        match address {
            SocketAddr::V4(_) => SockRef::from(&socket).set_tos_v4(class)?,
            SocketAddr::V6(_) => SockRef::from(&socket).set_tclass_v6(class)?,
        }
        Ok(Self { address, socket: UdpSocket::from_std(socket)?.into() })
    }

    /// Goes straight to the kernel: tokio refuses to send until it has polled a new socket.
    pub(super) fn send(&self, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        SockRef::from(&*self.socket).send_to(bytes, &to.into()).map(drop)
    }

    async fn receive(&self) -> io::Result<(SocketAddr, Bytes)> {
        // The buffer is on the stack, not in the task, so that an idle leg stays small.
        let read = || {
            let mut buffer = [0; MAX_DATAGRAM];
            let (len, from) = self.socket.try_recv_from(&mut buffer)?;
            Ok::<_, io::Error>((from, Bytes::copy_from_slice(&buffer[..len])))
        };
        loop {
            // A flooded socket is always readable, and would otherwise never let another task run.
            tokio::task::consume_budget().await;
            self.socket.readable().await?;
            // Other errors tell of earlier datagrams that could not be delivered.
            if let Ok(datagram) = read() {
                return Ok(datagram);
            }
        }
    }
}

/// The leg that a set of ports serves now, and where its datagrams go. The readers look here for
/// each datagram.
#[derive(Default)]
struct Owner {
    leg: Option<LegId>,
    bridge: Option<Arc<BridgeHandle>>,
    /// Speech that came before the leg had a bridge.
    waiting: VecDeque<Datagram>,
}

#[derive(Clone, Default)]
struct SharedOwner(Arc<Mutex<Owner>>);

impl SharedOwner {
    fn lock(&self) -> MutexGuard<'_, Owner> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The ports of a leg. RTCP may have the same one as speech.
#[derive(Debug, Clone)]
pub(super) struct Sockets {
    speech: Port,
    rtcp: Port,
    floor: Port,
}

impl Sockets {
    pub(super) fn port(&self, kind: PortKind) -> &Port {
        match kind {
            PortKind::Speech => &self.speech,
            PortKind::Rtcp => &self.rtcp,
            PortKind::Floor => &self.floor,
        }
    }

    pub(super) fn addresses(&self) -> LocalPorts {
        LocalPorts { speech: self.speech.address, floor: self.floor.address }
    }
}

/// Sockets that are being read. They may serve one leg after another.
pub(super) struct Bound {
    pub sockets: Sockets,
    owner: SharedOwner,
    readers: Vec<AbortOnDropHandle<()>>,
}

impl Bound {
    /// Speech and RTCP are read on `threads`, and floor control in `signalling`.
    pub(super) fn bind(
        ports: LocalPorts,
        [threads, signalling]: [&Handle; 2],
        env: &Arc<Environment>,
        events: &mpsc::Sender<MediaEvent>,
    ) -> io::Result<Self> {
        let bind = |address, runtime: &Handle| {
            let _context = runtime.enter();
            Port::bind(address, env.settings.dscp)
        };
        let (speech, floor) = (bind(ports.speech, threads)?, bind(ports.floor, signalling)?);
        let rtcp =
            (ports.rtcp() != ports.speech).then(|| bind(ports.rtcp(), threads)).transpose()?;
        let owner = SharedOwner::default();
        let read = |port: &Port, kind| {
            threads.spawn(read_for_bridge(port.clone(), kind, owner.clone(), env.clone()))
        };
        let readers = [
            Some(read(&speech, PortKind::Speech)),
            rtcp.as_ref().map(|rtcp| read(rtcp, PortKind::Rtcp)),
            Some(signalling.spawn(read_floor(floor.clone(), owner.clone(), events.clone()))),
        ];
        let readers = readers.into_iter().flatten().map(AbortOnDropHandle::new).collect();
        let sockets = Sockets { rtcp: rtcp.unwrap_or_else(|| speech.clone()), speech, floor };
        Ok(Self { sockets, owner, readers })
    }

    pub(super) fn port_count(&self) -> usize {
        self.readers.len()
    }

    /// Gives the sockets to another leg, or to none. What comes while they have none is dropped.
    pub(super) fn serve(&self, leg: Option<LegId>) {
        *self.owner.lock() = Owner { leg, ..Owner::default() };
    }

    /// Sends the leg's speech to `bridge` from now on.
    pub(super) fn attach(&self, bridge: &Arc<BridgeHandle>) {
        let mut owner = self.owner.lock();
        for datagram in owner.waiting.drain(..) {
            bridge.deliver(datagram);
        }
        owner.bridge = Some(bridge.clone());
    }
}

async fn read_for_bridge(port: Port, kind: PortKind, owner: SharedOwner, env: Arc<Environment>) {
    while let Ok((from, bytes)) = port.receive().await {
        let Owner { leg: Some(leg), bridge, waiting } = &mut *owner.lock() else { continue };
        let datagram = Datagram { leg: *leg, port: kind, from, arrival: Instant::now(), bytes };
        match bridge.as_ref().filter(|bridge| bridge.is_open()) {
            Some(bridge) => bridge.deliver(datagram),
            None if kind == PortKind::Speech => waiting.push_back(datagram),
            // RTCP from before the first plan has nothing to report on.
            None => {}
        }
        if waiting.len() > MAX_UNATTACHED {
            waiting.pop_front();
            env.meters.dropped(DropCause::NoFloor, 1);
        }
    }
}

async fn read_floor(port: Port, owner: SharedOwner, events: mpsc::Sender<MediaEvent>) {
    while let Ok((from, bytes)) = port.receive().await {
        let Some(leg) = owner.lock().leg else { continue };
        if !bytes.get(1).is_some_and(|packet_type| PLAIN_RTCP.contains(packet_type))
            && events.send(MediaEvent::Floor { leg, from, bytes }).await.is_err()
        {
            return;
        }
    }
}
