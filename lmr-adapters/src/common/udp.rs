//! The socket and clock around the state machine of a UDP protocol.
//!
//! An adapter implements [`Machine`], which does no I/O. In the gateway, the driver here feeds it
//! from a socket and the command queue. Tests and the simulation feed it in virtual time.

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
/// The most notices that wait to be polled. Only a flood causes more between two polls.
const MAX_NOTICES: usize = 256;

/// An adapter's protocol, without socket or clock.
///
/// The `handle_*` methods are its inputs, and the `poll_*` methods its outputs. After it is made,
/// and after every input:
///
/// 1. Drain [`Self::poll_output`], and act on the outputs in their order. That order keeps a key-up
///    before its frames, and a terminator before a logout.
/// 2. Drain [`Self::poll_notice`] into the log.
/// 3. Read [`Self::poll_timeout`] again, since any input may have moved it.
///
/// `now` must never go backwards.
pub trait Machine: Send {
    /// Takes a command from the gateway.
    fn handle_command(&mut self, now: Instant, command: Command);
    /// Takes a datagram from anybody. The machine checks its source and its contents.
    fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]);
    /// Takes the result of an [`Output::Resolve`], which is `None` if the look-up failed.
    fn handle_resolved(&mut self, now: Instant, address: Option<SocketAddr>);
    /// Does whatever is due.
    fn handle_timeout(&mut self, now: Instant);
    /// Ends every transmission at once and logs out. Drain the output once more; no input follows.
    fn handle_shutdown(&mut self, now: Instant);
    /// When [`Self::handle_timeout`] is next due.
    fn poll_timeout(&self) -> Option<Instant>;
    /// The next thing for the driver to do.
    fn poll_output(&mut self) -> Option<Output>;
    /// Why something was refused or ignored. Notices that nobody polls are forgotten.
    fn poll_notice(&mut self) -> Option<Notice>;
}

/// What a [`Machine`] asks of its driver.
#[derive(Debug, Clone, PartialEq)]
pub enum Output {
    /// Send this datagram.
    Datagram(SocketAddr, Vec<u8>),
    /// Pass this event to the gateway.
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

    /// Reports traffic that goes no further. One call both counts it and queues its log line, so
    /// that neither can be forgotten.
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

/// Binds `listen`, and returns the task that runs `machine` on it.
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

/// Binds a UDP socket whose packets are marked with `dscp`. An IPv6 socket serves IPv4 too.
pub(crate) fn bind(listen: SocketAddr, dscp: Option<u8>) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(listen), Type::DGRAM, None)?;
    let traffic_class = dscp.map(|dscp| u32::from(dscp) << 2);
    if listen.is_ipv6() {
        socket.set_only_v6(false)?;
        traffic_class.map_or(Ok(()), |class| socket.set_tclass_v6(class))?;
    }
    // An IPv6 socket needs this too, for its IPv4 traffic. Not every system allows that, so only an
    // IPv4 socket fails here.
    if let Some(class) = traffic_class
        && let Err(error) = socket.set_tos_v4(class)
        && listen.is_ipv4()
    {
        return Err(error);
    }
    socket.set_nonblocking(true)?;
    socket.bind(&listen.into())?;
    UdpSocket::from_std(socket.into())
}

/// Runs a [`Machine`] until the gateway closes the command queue.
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
                    Err(error) if is_icmp_error(&error) => debug!(%error, "receive failed"),
                    Err(error) => return Err(error),
                },
                Some(address) = self.lookups.join_next() => {
                    self.machine.handle_resolved(Instant::now(), address.ok().flatten());
                }
                () = sleep_until(self.machine.poll_timeout()) => self.wake(&mut buffer),
            }
        }
        debug!(listen = %self.listen, "adapter stopping");
        self.machine.handle_shutdown(Instant::now());
        self.flush().await;
        Ok(())
    }

    /// Runs the machine's timers, after the input that is already waiting. If this task has been
    /// stalled, the timers would otherwise end streams whose packets are in the socket's buffer.
    fn wake(&mut self, buffer: &mut [u8]) {
        // The limit keeps a flood from holding up the timers.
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
        // A dual-stack socket shows an IPv4 sender by an IPv4-mapped address.
        from.set_ip(from.ip().to_canonical());
        self.machine.handle_datagram(Instant::now(), from, datagram);
    }

    /// Carries out all that the machine has queued.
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
                // A count is dropped if the queue is full, so that a flood of bad packets cannot
                // hold up speech. Other events wait for room, and fail only at shutdown.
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

/// Looks a name up. IPv4 is preferred, because most radio networks listen on nothing else.
async fn resolve(name: String, local: SocketAddr) -> Option<SocketAddr> {
    let usable = tokio::net::lookup_host(&name).await.and_then(|addresses| {
        let addresses = addresses.filter(|address| reaches(local, *address));
        let none = || io::Error::other("no address of the IP version of `listen`");
        addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(none)
    });
    usable.inspect_err(|error| warn!(remote = name, %error, "cannot resolve")).ok()
}

/// Whether `error` is the ICMP report for an earlier send, which some systems return from the next
/// receive. The socket itself still works.
fn is_icmp_error(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, ConnectionReset, HostUnreachable, NetworkUnreachable};
    matches!(
        error.kind(),
        ConnectionRefused | ConnectionReset | HostUnreachable | NetworkUnreachable
    )
}

/// Sleeps until `deadline`, or for ever if there is none.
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
