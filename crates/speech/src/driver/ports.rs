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

use super::inlet::Inlet;
use crate::{
    bridge::Environment,
    meters::DropCause,
    plan::{LocalPorts, MediaEvent, PortKind},
};

/// 240 ms of G.711, with room for headers.
const MAX_DATAGRAM: usize = 2048;
/// What is kept of the packets that reach a leg before its first plan.
const MAX_UNATTACHED: usize = 16;
/// Reports, descriptions and goodbyes (RFC 3550 12.1), which on a floor control port are keep-alives.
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
            tokio::task::consume_budget().await;
            self.socket.readable().await?;
            // Other errors tell of earlier datagrams that could not be delivered.
            if let Ok(datagram) = read() {
                return Ok(datagram);
            }
        }
    }
}

/// Whose a set of ports is.
#[derive(Default)]
struct Tenancy {
    leg: Option<LegId>,
    bridge: Option<Arc<Inlet>>,
    /// Speech that came before the leg had a bridge.
    waiting: VecDeque<Datagram>,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Tenancy>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Tenancy> {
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
    tenancy: Shared,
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
        let tenancy = Shared::default();
        let read = |port: &Port, kind| {
            threads.spawn(read_for_bridge(port.clone(), kind, tenancy.clone(), env.clone()))
        };
        let readers = [
            Some(read(&speech, PortKind::Speech)),
            rtcp.as_ref().map(|rtcp| read(rtcp, PortKind::Rtcp)),
            Some(signalling.spawn(read_floor(floor.clone(), tenancy.clone(), events.clone()))),
        ];
        let readers = readers.into_iter().flatten().map(AbortOnDropHandle::new).collect();
        let sockets = Sockets { rtcp: rtcp.unwrap_or_else(|| speech.clone()), speech, floor };
        Ok(Self { sockets, tenancy, readers })
    }

    pub(super) fn port_count(&self) -> usize {
        self.readers.len()
    }

    /// What comes while it has no leg is dropped.
    pub(super) fn serve(&self, leg: Option<LegId>) {
        *self.tenancy.lock() = Tenancy { leg, ..Tenancy::default() };
    }

    /// Sends the leg's speech to `bridge` from now on.
    pub(super) fn attach(&self, bridge: &Arc<Inlet>) {
        let mut tenancy = self.tenancy.lock();
        tenancy.waiting.drain(..).for_each(|datagram| bridge.deliver(datagram));
        tenancy.bridge = Some(bridge.clone());
    }
}

async fn read_for_bridge(port: Port, kind: PortKind, tenancy: Shared, env: Arc<Environment>) {
    while let Ok((from, bytes)) = port.receive().await {
        let Tenancy { leg: Some(leg), bridge, waiting } = &mut *tenancy.lock() else { continue };
        let datagram = Datagram { leg: *leg, port: kind, from, arrival: Instant::now(), bytes };
        match bridge.as_ref().filter(|bridge| bridge.is_open()) {
            Some(bridge) => bridge.deliver(datagram),
            None if kind == PortKind::Speech => waiting.push_back(datagram),
            None => {}
        }
        if waiting.len() > MAX_UNATTACHED {
            waiting.pop_front();
            env.meters.dropped(DropCause::NoFloor, 1);
        }
    }
}

async fn read_floor(port: Port, tenancy: Shared, events: mpsc::Sender<MediaEvent>) {
    while let Ok((from, bytes)) = port.receive().await {
        let Some(leg) = tenancy.lock().leg else { continue };
        if !bytes.get(1).is_some_and(|packet_type| PLAIN_RTCP.contains(packet_type))
            && events.send(MediaEvent::Floor { leg, from, bytes }).await.is_err()
        {
            return;
        }
    }
}
