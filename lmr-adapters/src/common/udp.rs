//! The socket and clock around the state machine of a UDP protocol.

use std::{
    collections::VecDeque,
    future, io,
    net::{IpAddr, SocketAddr},
    time::Instant,
};

use socket2::{Domain, Socket, Type};
use tokio::{net::UdpSocket, task::JoinSet};
use tracing::{debug, warn};

use crate::{
    Command, Event, Link, Running,
    common::{
        keys::reaches,
        notice::{Notice, NoticeLog, Reason, Subject},
    },
};

/// Larger than any valid datagram, so that one cut to this size does not parse.
const MAX_DATAGRAM: usize = 2048;
/// More than the inputs between two polls can cause, but for a flood.
const MAX_NOTICES: usize = 256;

/// A protocol without socket or clock. Drain its output after every input.
pub trait Machine: Send {
    fn handle_command(&mut self, now: Instant, command: Command);
    fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]);
    /// Answers [`Output::Resolve`].
    fn handle_resolved(&mut self, now: Instant, address: Option<SocketAddr>);
    fn handle_timeout(&mut self, now: Instant);
    /// Ends every transmission at once and says goodbye. No input follows.
    fn handle_shutdown(&mut self, now: Instant);
    fn poll_timeout(&self) -> Option<Instant>;
    fn poll_output(&mut self) -> Option<Output>;
    /// Why something was refused or ignored. Notices that nobody polls are forgotten.
    fn poll_notice(&mut self) -> Option<Notice>;
}

#[derive(Debug, Clone, PartialEq)]
pub enum Output {
    Datagram(SocketAddr, Vec<u8>),
    Event(Event),
    /// Look up this `host:port`.
    Resolve(String),
}

/// What a machine has yet to hand over.
#[derive(Debug, Default)]
pub(crate) struct Outbox {
    outputs: VecDeque<Output>,
    notices: VecDeque<Notice>,
}

impl Outbox {
    pub(crate) fn send(&mut self, to: SocketAddr, datagram: Vec<u8>) {
        self.outputs.push_back(Output::Datagram(to, datagram));
    }

    pub(crate) fn event(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    /// Counts what goes no further, and says why. There is no way to do the one without the other.
    pub(crate) fn notice(&mut self, reason: &'static Reason, subject: impl Into<Subject>) {
        if let Some(cause) = reason.cause {
            self.event(Event::Dropped(cause));
        }
        if self.notices.len() < MAX_NOTICES {
            self.notices.push_back(Notice { reason, subject: subject.into() });
        }
    }

    pub(crate) fn resolve(&mut self, name: &str) {
        self.outputs.push_back(Output::Resolve(name.to_owned()));
    }

    pub(crate) fn pop(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub(crate) fn pop_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }
}

/// Binds `listen` and returns the work of running `machine` on it.
pub(crate) fn start(
    listen: SocketAddr,
    dscp: Option<u8>,
    machine: impl Machine + 'static,
    link: Link,
) -> io::Result<Running> {
    let socket = bind(listen, dscp)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot bind {listen}: {error}")))?;
    let (lookups, log) = Default::default();
    Ok(Box::pin(Driver { socket, listen, machine, link, lookups, log }.run()))
}

pub(crate) fn bind(listen: SocketAddr, dscp: Option<u8>) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(listen), Type::DGRAM, None)?;
    let traffic_class = dscp.map(|dscp| u32::from(dscp) << 2);
    if listen.is_ipv6() {
        socket.set_only_v6(false)?;
        traffic_class.map_or(Ok(()), |class| socket.set_tclass_v6(class))?;
    }
    // An IPv6 socket needs this too, for its IPv4 traffic. Not every system lets it.
    match traffic_class.map(|class| socket.set_tos_v4(class)) {
        Some(Err(error)) if listen.is_ipv4() => return Err(error),
        _ => {}
    }
    socket.set_nonblocking(true)?;
    socket.bind(&listen.into())?;
    UdpSocket::from_std(socket.into())
}

struct Driver<M> {
    socket: UdpSocket,
    listen: SocketAddr,
    machine: M,
    link: Link,
    lookups: JoinSet<Option<SocketAddr>>,
    log: NoticeLog,
}

impl<M: Machine> Driver<M> {
    async fn run(mut self) -> io::Result<()> {
        let mut buffer = [0; MAX_DATAGRAM];
        loop {
            self.flush().await;
            tokio::select! {
                command = self.link.commands.recv() => match command {
                    Some(command) => self.machine.handle_command(Instant::now(), command),
                    None => break,
                },
                received = self.socket.recv_from(&mut buffer) => match received {
                    Ok((len, from)) => self.deliver(from, &buffer[..len]),
                    Err(error) if is_about_a_peer(&error) => debug!(%error, "receive failed"),
                    Err(error) => return Err(error),
                },
                Some(address) = self.lookups.join_next() => {
                    self.machine.handle_resolved(Instant::now(), address.ok().flatten());
                }
                () = sleep_until(self.machine.poll_timeout()) => self.wake(&mut buffer),
            }
        }
        self.machine.handle_shutdown(Instant::now());
        self.flush().await;
        Ok(())
    }

    /// Takes in what is waiting first: after a stall of our own, it is not the far end that was
    /// silent.
    fn wake(&mut self, buffer: &mut [u8]) {
        const BATCH: usize = 64;
        for _ in 0..BATCH {
            let Ok((len, from)) = self.socket.try_recv_from(buffer) else { break };
            self.deliver(from, &buffer[..len]);
        }
        for _ in 0..BATCH {
            let Ok(command) = self.link.commands.try_recv() else { break };
            self.machine.handle_command(Instant::now(), command);
        }
        self.machine.handle_timeout(Instant::now());
    }

    fn deliver(&mut self, mut from: SocketAddr, datagram: &[u8]) {
        from.set_ip(from.ip().to_canonical());
        self.machine.handle_datagram(Instant::now(), from, datagram);
    }

    async fn flush(&mut self) {
        while let Some(output) = self.machine.poll_output() {
            match output {
                Output::Datagram(mut to, datagram) => {
                    if let (IpAddr::V4(ip), true) = (to.ip(), self.listen.is_ipv6()) {
                        to.set_ip(ip.to_ipv6_mapped().into());
                    }
                    if let Err(error) = self.socket.send_to(&datagram, to).await {
                        debug!(%to, %error, "send failed");
                    }
                }
                // A flood of rubbish must not hold up speech. A closed queue means shutdown.
                Output::Event(event @ Event::Dropped(_)) => _ = self.link.events.try_send(event),
                Output::Event(event) => _ = self.link.events.send(event).await,
                Output::Resolve(name) => _ = self.lookups.spawn(resolve(name, self.listen)),
            }
        }
        while let Some(notice) = self.machine.poll_notice() {
            self.log.write(Instant::now(), notice);
        }
    }
}

/// Prefers IPv4, which is all that most radio networks listen on.
async fn resolve(name: String, local: SocketAddr) -> Option<SocketAddr> {
    let usable = tokio::net::lookup_host(&name).await.and_then(|addresses| {
        let addresses = addresses.filter(|address| reaches(local, *address));
        let none = || io::Error::other("no address of the IP version of `listen`");
        addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(none)
    });
    usable.inspect_err(|error| warn!(remote = name, %error, "cannot resolve")).ok()
}

/// Some systems report an ICMP error for an earlier send on the next receive.
fn is_about_a_peer(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, ConnectionReset, HostUnreachable, NetworkUnreachable};
    matches!(
        error.kind(),
        ConnectionRefused | ConnectionReset | HostUnreachable | NetworkUnreachable
    )
}

pub(crate) async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use socket2::SockRef;

    #[tokio::test]
    async fn dscp_marks_the_socket() {
        let socket = super::bind("127.0.0.1:0".parse().unwrap(), Some(46)).unwrap();
        assert_eq!(SockRef::from(&socket).tos_v4().unwrap(), 0xB8);
    }
}
