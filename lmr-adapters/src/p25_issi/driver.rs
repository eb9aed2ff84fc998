//! The sockets and the clock around the [`Rfss`]. One task runs it all.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use futures_util::{
    FutureExt, Stream, StreamExt,
    stream::{self, SelectAll},
};
use sip_ua::net::{SocketSettings, Sockets};
use tokio::{io::ReadBuf, net::UdpSocket};
use tracing::debug;

use super::{
    Output, Rfss,
    ports::{MAX_SPARE_PORTS, Port},
    settings::Settings,
};
use crate::{Event, Link, Running, common::udp};

const MAX_DATAGRAM: usize = 2048;
/// How often the system is asked for a port, for each one that is needed. RTP needs an even port,
/// and half of those that it hands out are odd.
const BIND_ATTEMPTS: usize = 64;
/// ISSI runs on UDP; TCP is only for a request that is too large for it.
const MAX_CONNECTIONS: usize = 32;
const CLOSE_TIMEOUT: Duration = Duration::from_millis(200);
/// The most commands or datagrams that are taken ahead of another input.
const BATCH: usize = 64;

type Received = io::Result<(SocketAddr, Vec<u8>)>;

pub(super) fn start(settings: Settings, link: Link) -> io::Result<Running> {
    let explain = |what: String| {
        move |error: io::Error| io::Error::new(error.kind(), format!("cannot bind {what}: {error}"))
    };
    let mut socket_settings = SocketSettings::default();
    (socket_settings.dscp, socket_settings.max_connections) =
        (settings.dscp.unwrap_or(0), MAX_CONNECTIONS);
    let sip = Sockets::bind_now(settings.listen, socket_settings)
        .map_err(explain(settings.listen.to_string()))?;
    let rtp = bind_rtp(&settings).map_err(explain("an RTP port for each group".into()))?;
    let ports = rtp
        .iter()
        .map(|(_, socket)| Ok(socket.local_addr()?.port()))
        .collect::<io::Result<Vec<_>>>()?;
    let rtp = BTreeMap::from_iter(rtp);
    let dual_stack = settings.listen.is_ipv6();
    let rfss = Rfss::new(Instant::now(), settings, ports.into_iter(), rand::random());
    Ok(Box::pin(async move {
        Driver { rfss, sip, rtp: &rtp, dual_stack, link }.run().await;
        Ok(())
    }))
}

/// A port for each group, and then as many spare ones as can be had.
fn bind_rtp(settings: &Settings) -> io::Result<Vec<(Port, UdpSocket)>> {
    // Even without `unit_calls`, a radio's emergency call is taken, and needs a port.
    let spare = if settings.unit_calls { MAX_SPARE_PORTS } else { 1 };
    let mut candidates: Box<dyn Iterator<Item = u16>> = match settings.rtp_ports.clone() {
        Some(ports) => Box::new(ports.filter(|port| port % 2 == 0)),
        None => Box::new(std::iter::repeat_n(0, BIND_ATTEMPTS * (settings.groups.len() + spare))),
    };
    let mut bind_next = || {
        for port in &mut candidates {
            match udp::bind(SocketAddr::new(settings.listen.ip(), port), settings.dscp) {
                Ok(socket) if socket.local_addr()?.port() % 2 == 0 => return Ok(socket),
                Err(error) if error.kind() != io::ErrorKind::AddrInUse => return Err(error),
                // The port is odd, or in use.
                Ok(_) | Err(_) => {}
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    };
    let groups = settings.groups.keys().map(|group| Ok((Port::Group(*group), bind_next()?)));
    let mut sockets = groups.collect::<io::Result<Vec<_>>>()?;
    sockets.extend((0..spare).map_while(|index| Some((Port::Spare(index), bind_next().ok()?))));
    Ok(sockets)
}

struct Driver<'a> {
    rfss: Rfss,
    sip: Sockets,
    rtp: &'a BTreeMap<Port, UdpSocket>,
    dual_stack: bool,
    link: Link,
}

impl Driver<'_> {
    async fn run(mut self) {
        let mut datagrams: SelectAll<_> =
            self.rtp.iter().map(|(port, socket)| datagrams(*port, socket)).collect();
        loop {
            self.flush().await;
            tokio::select! {
                command = self.link.commands.recv() => match command {
                    Some(command) => self.rfss.handle_command(Instant::now(), command),
                    None => break,
                },
                Some((port, received)) = datagrams.next() => self.deliver(port, received),
                input = self.sip.recv() => {
                    self.take_waiting_input(&mut datagrams);
                    self.rfss.handle_sip(Instant::now(), input);
                }
                () = udp::sleep_until(self.rfss.poll_timeout()) => {
                    self.take_waiting_input(&mut datagrams);
                    self.rfss.handle_timeout(Instant::now());
                }
            }
        }
        self.rfss.handle_shutdown(Instant::now());
        self.flush().await;
        self.sip.close(CLOSE_TIMEOUT).await;
    }

    /// Takes the commands and the speech that are waiting, before SIP or a timer is handled. Speech
    /// that was sent before a BYE must not be lost to it. After a stall of our own, the far end
    /// must not be taken for silent.
    fn take_waiting_input(
        &mut self,
        datagrams: &mut (impl Stream<Item = (Port, Received)> + Unpin),
    ) {
        self.take_commands();
        for _ in 0..BATCH {
            let Some(Some((port, received))) = datagrams.next().now_or_never() else { break };
            self.deliver(port, received);
        }
    }

    fn take_commands(&mut self) {
        for _ in 0..BATCH {
            let Ok(command) = self.link.commands.try_recv() else { break };
            self.rfss.handle_command(Instant::now(), command);
        }
    }

    fn deliver(&mut self, port: Port, received: Received) {
        // Commands go first, so that a request is not taken into a call that the gateway has
        // closed.
        self.take_commands();
        match received {
            Ok((mut from, datagram)) => {
                from.set_ip(from.ip().to_canonical());
                self.rfss.receive(Instant::now(), port, from, &datagram);
            }
            Err(error) => debug!(?port, %error, "receive failed"),
        }
    }

    async fn flush(&mut self) {
        while let Some((index, to, datagram)) = self.rfss.poll_spare_rtp() {
            self.send(Port::Spare(index), to, &datagram).await;
        }
        while let Some(output) = self.rfss.poll_output() {
            match output {
                Output::Sip(transmit) => self.sip.send(transmit),
                Output::Rtp(group, to, datagram) => {
                    self.send(Port::Group(group), to, &datagram).await
                }
                // A count of bad input is dropped if the queue is full, so that a flood does not
                // hold up speech. A closed queue means shutdown, which `run` notices.
                Output::Event(event @ Event::Dropped(_)) => _ = self.link.events.try_send(event),
                Output::Event(event) => _ = self.link.events.send(event).await,
            }
        }
    }

    async fn send(&mut self, from: Port, mut to: SocketAddr, datagram: &[u8]) {
        if let (IpAddr::V4(ip), true) = (to.ip(), self.dual_stack) {
            to.set_ip(ip.to_ipv6_mapped().into());
        }
        if let Some(socket) = self.rtp.get(&from)
            && let Err(error) = socket.send_to(datagram, to).await
        {
            debug!(%to, %error, "send failed");
        }
    }
}

fn datagrams(port: Port, socket: &UdpSocket) -> impl Stream<Item = (Port, Received)> + Unpin {
    stream::poll_fn(move |context| {
        let mut buffer = [0; MAX_DATAGRAM];
        let mut buffer = ReadBuf::new(&mut buffer);
        let received = socket.poll_recv_from(context, &mut buffer);
        received.map(|from| Some((port, from.map(|from| (from, buffer.filled().to_vec())))))
    })
}
