//! UDP, TCP and TLS on one address, for an [`Endpoint`](crate::Endpoint) in a tokio runtime.
//!
//! The [crate documentation](crate#the-run-loop) shows the loop that joins the two.

// Public for its fuzz target.
#[doc(hidden)]
pub mod codec;
mod connection;
mod socket;
mod tls;

use std::{
    collections::{HashMap, HashSet, VecDeque},
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use connection::{Closed, Connection, Queued};
use socket2::SockRef;
pub use tls::{Tls, TlsError};
use tokio::{
    net::{TcpListener, TcpStream, UdpSocket},
    sync::{
        Semaphore,
        mpsc::{self, error::TrySendError},
    },
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tracing::{debug, warn};

use crate::{Hop, Input, Transmit, Transport};

/// The most messages from all connections that may wait for the endpoint. Beyond it, reading
/// pauses.
const INBOX: usize = 256;
const MAX_DATAGRAM: usize = 65_535;
/// Bytes that may wait for a connection that we opened, or that comes from a known address.
const BACKLOG: usize = 16 << 20;
/// Bytes that may wait for a connection from any other address.
const UNKNOWN_ADDRESS_BACKLOG: usize = 512 << 10;
/// The pause after `accept` fails, as it does without a free file descriptor.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The time allowed to open a connection for a request that can also go by UDP. It is short,
/// because a NAT or firewall may drop the attempt without an answer, and the request may be an
/// emergency call.
const FALLBACK_TIMEOUT: Duration = Duration::from_millis(300);

/// The limits and marking of [`Sockets`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct SocketSettings {
    /// The largest message that is received, in bytes. Default: 262,144.
    pub max_message: usize,
    /// The most connections that others may open, but see [`Sockets::set_known`]. As many again
    /// may be opened to them.
    /// Default: 1,024.
    pub max_connections: usize,
    /// The most connections that one IP address may open. Default: 256.
    pub max_connections_per_address: usize,
    /// Messages that may wait for one connection; further ones are undelivered. Default: 4,096.
    pub send_queue: usize,
    /// The time allowed to open a connection. A request that tries TCP only because of its size
    /// waits 300 ms at most. Default: 2 s.
    pub connect_timeout: Duration,
    /// A connection is closed when a write makes no progress for this long, or when a peer that
    /// opened it sends nothing for this long at first. Default: 10 s.
    pub stall_timeout: Duration,
    /// A connection is closed after this long without a message or a peer's keep-alive.
    /// Default: 3,700 s, which outlasts the usual registration.
    pub idle_timeout: Duration,
    /// The pause between keep-alives on connections that we opened (RFC 5626 4.4.1). Default: 90 s.
    pub keep_alive: Duration,
    /// The DSCP of all packets, 0 to 63. Default: 40, the signalling class of RFC 4594.
    pub dscp: u8,
}

impl Default for SocketSettings {
    fn default() -> Self {
        Self {
            max_message: 256 * 1024,
            max_connections: 1024,
            max_connections_per_address: 256,
            send_queue: 4096,
            connect_timeout: Duration::from_secs(2),
            stall_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(3700),
            keep_alive: Duration::from_secs(90),
            dscp: 40,
        }
    }
}

/// A UDP socket, a TCP listener on the same port, and a task for each connection.
///
/// Keep a call of [`recv`](Self::recv) pending whenever there is nothing else to do: it also
/// accepts connections and clears up those that have closed. [`send`](Self::send) never waits, so a
/// peer that does not read delays nobody else. Finish with [`close`](Self::close), which lets the
/// last messages leave.
#[derive(Debug)]
pub struct Sockets {
    settings: SocketSettings,
    local: SocketAddr,
    udp: UdpSocket,
    datagram: Box<[u8]>,
    listener: TcpListener,
    tls_listener: Option<TcpListener>,
    tls: Option<Arc<Tls>>,
    /// After `accept` has failed, when to try it again.
    accept_from: Option<Instant>,
    /// The send queue of each connection. Removing one closes its connection.
    queues: HashMap<Hop, Queue>,
    known: HashSet<IpAddr>,
    /// How many connections each address has opened to us.
    accepted: HashMap<IpAddr, usize>,
    /// How many connections we have opened.
    opened: usize,
    tasks: JoinSet<Closed>,
    inbox: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
    undelivered: VecDeque<Transmit>,
}

/// What waits to be written to one connection.
#[derive(Debug)]
struct Queue {
    messages: mpsc::Sender<Queued>,
    /// A permit for each further byte that may wait.
    room: Arc<Semaphore>,
    /// The total number of permits. A larger message takes them all, so it is queued only when
    /// nothing else is.
    backlog: usize,
}

impl Sockets {
    /// Binds UDP and TCP. Port 0 takes a port that is free for both.
    pub async fn bind(address: SocketAddr, settings: SocketSettings) -> io::Result<Self> {
        Self::bind_now(address, settings)
    }

    /// [`Self::bind`] for code that is not async, but runs inside a tokio runtime.
    pub fn bind_now(address: SocketAddr, settings: SocketSettings) -> io::Result<Self> {
        let (udp, listener) = socket::bind_both(address, settings.dscp)?;
        Ok(Self {
            settings,
            local: udp.local_addr()?,
            udp,
            datagram: vec![0; MAX_DATAGRAM].into(),
            listener,
            tls_listener: None,
            tls: None,
            accept_from: None,
            queues: HashMap::new(),
            known: HashSet::new(),
            accepted: HashMap::new(),
            opened: 0,
            tasks: JoinSet::new(),
            inbox: mpsc::channel(INBOX),
            undelivered: VecDeque::new(),
        })
    }

    /// Accepts TLS on another port of the same address, once [`Self::set_tls`] has been called.
    pub fn listen_for_tls(&mut self, port: u16) -> io::Result<SocketAddr> {
        let address = SocketAddr::new(self.local.ip(), port);
        self.tls_listener.insert(socket::bind_stream(address, self.settings.dscp)?).local_addr()
    }

    /// Sets what new TLS connections use. An open one is closed if it might no longer get in.
    pub fn set_tls(&mut self, tls: Tls) {
        if let Some(earlier) = &self.tls {
            self.queues.retain(|hop, _| {
                hop.transport != Transport::Tls || tls.agrees_with(earlier, hop.address.ip())
            });
        }
        self.tls = Some(tls.into());
    }

    /// These addresses can connect even when others have taken `max_connections`.
    pub fn set_known(&mut self, addresses: impl IntoIterator<Item = IpAddr>) {
        self.known = addresses.into_iter().map(|address| address.to_canonical()).collect();
    }

    /// The address that is bound.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Sends without waiting. A request that cannot be sent comes back from [`Self::recv`].
    pub fn send(&mut self, transmit: Transmit) {
        if transmit.to.transport == Transport::Tls && self.tls.is_none() {
            return self.report_undelivered(transmit);
        }
        if transmit.to.transport.is_stream() {
            return self.enqueue(transmit, false);
        }
        let to = socket::in_family_of(self.local, transmit.to.address);
        // A full buffer counts as packet loss, which retransmission repairs.
        if let Err(error) = SockRef::from(&self.udp).send_to(&transmit.bytes, &to.into())
            && error.kind() != io::ErrorKind::WouldBlock
        {
            debug!(%to, %error, "cannot send a SIP datagram");
            self.report_undelivered(transmit);
        }
    }

    /// The next input for the endpoint. It also accepts connections, so call it all the time.
    /// Cancelling it loses nothing.
    pub async fn recv(&mut self) -> Input {
        loop {
            if let Some(transmit) = self.undelivered.pop_front() {
                return Input::Undelivered(transmit);
            }
            let accept = async {
                if let Some(time) = self.accept_from {
                    sleep_until(time).await;
                }
                let secure = self.tls_listener.as_ref().filter(|_| self.tls.is_some());
                tokio::select! {
                    accepted = self.listener.accept() => (accepted, Transport::Tcp),
                    Some(accepted) = async { Some(secure?.accept().await) } => (accepted, Transport::Tls),
                }
            };
            tokio::select! {
                received = self.udp.recv_from(&mut self.datagram) => match received {
                    Ok((length, from)) if length <= self.settings.max_message => {
                        let bytes = Bytes::copy_from_slice(&self.datagram[..length]);
                        return Input::Message { source: Hop::udp(socket::canonical(from)), bytes };
                    }
                    Ok((length, from)) => debug!(%from, length, "SIP datagram is too large"),
                    Err(error) => debug!(%error, "cannot receive a SIP datagram"),
                },
                Some(input) = self.inbox.1.recv() => return input,
                Some(Ok(closed)) = self.tasks.join_next() => self.handle_closed(closed),
                (accepted, transport) = accept => {
                    self.accept_from = accepted.is_err().then(|| Instant::now() + ACCEPT_PAUSE);
                    if let Ok((stream, from)) = accepted {
                        self.admit(stream, Hop { address: socket::canonical(from), transport });
                    }
                }
            }
        }
    }

    /// Writes what is queued, for at most `timeout`, and closes everything. Dropping the sockets
    /// closes them without that wait.
    pub async fn close(mut self, timeout: Duration) {
        self.queues.clear();
        self.inbox.1.close();
        let _ = tokio::time::timeout(timeout, self.tasks.join_all()).await;
    }

    /// Starts the task of an accepted connection, unless there are too many.
    fn admit(&mut self, stream: TcpStream, peer: Hop) {
        let known = self.known.contains(&peer.address.ip());
        let from_there = self.accepted.get(&peer.address.ip()).copied().unwrap_or(0);
        let full = self.tasks.len().saturating_sub(self.opened) >= self.settings.max_connections;
        if (full && !known) || from_there >= self.settings.max_connections_per_address {
            return warn!(%peer, "SIP connection refused: too many");
        }
        self.accepted.insert(peer.address.ip(), from_there + 1);
        let connection =
            self.new_connection(peer, if known { BACKLOG } else { UNKNOWN_ADDRESS_BACKLOG });
        self.tasks.spawn(connection.serve(stream));
    }

    fn new_connection(&mut self, peer: Hop, backlog: usize) -> Connection {
        let (messages, queue) = mpsc::channel(self.settings.send_queue.max(1));
        self.queues.insert(peer, Queue { messages, room: Semaphore::new(backlog).into(), backlog });
        let tls = self.tls.clone().filter(|_| peer.transport == Transport::Tls);
        Connection { peer, tls, settings: self.settings, queue, inbox: self.inbox.0.clone() }
    }

    /// Queues a message on an open connection to its hop, or on a new one.
    fn enqueue(&mut self, transmit: Transmit, second_try: bool) {
        let to = transmit.to;
        let preferred = transmit.connection.map(|address| Hop { address, ..to });
        let is_open =
            |hop: &Hop| self.queues.get(hop).is_some_and(|queue| !queue.messages.is_closed());
        let open = preferred.into_iter().chain([to]).find(is_open);
        if open.is_none() && self.opened < self.settings.max_connections {
            self.opened += 1;
            let mut connection = self.new_connection(to, BACKLOG);
            if transmit.has_fallback {
                connection.settings.connect_timeout =
                    self.settings.connect_timeout.min(FALLBACK_TIMEOUT);
            }
            self.tasks.spawn(connection.open(self.local));
        }
        let Some(Queue { messages, room, backlog }) = self.queues.get(&open.unwrap_or(to)) else {
            return self.report_undelivered(transmit);
        };
        let length = transmit.bytes.len().min(*backlog) as u32;
        match (room.clone().try_acquire_many_owned(length), messages.try_reserve()) {
            (Ok(_room), Ok(place)) => return place.send(Queued { transmit, second_try, _room }),
            (_, Err(TrySendError::Closed(()))) => debug!(%to, "SIP connection has closed"),
            _ => warn!(%to, "SIP message dropped: the other side is not reading"),
        }
        self.report_undelivered(transmit);
    }

    /// Clears up after a connection that has closed.
    fn handle_closed(&mut self, closed: Closed) {
        if self.queues.get(&closed.peer).is_some_and(|queue| queue.messages.is_closed()) {
            self.queues.remove(&closed.peer);
        }
        let ip = closed.peer.address.ip();
        if closed.ours {
            self.opened -= 1;
        } else if let Some(count) = self.accepted.remove(&ip).filter(|count| *count > 1) {
            self.accepted.insert(ip, count - 1);
        }
        // The peer may have closed an idle connection just as we wrote to it, so each message gets
        // one more try on a new connection.
        for Queued { transmit, second_try, .. } in closed.unsent {
            if closed.was_open && !second_try {
                self.enqueue(transmit, true);
            } else {
                self.report_undelivered(transmit);
            }
        }
    }

    /// Returns a message that could not be sent to its client transaction. Any other message is
    /// dropped, since nothing waits to hear of its failure.
    fn report_undelivered(&mut self, transmit: Transmit) {
        if transmit.transaction.is_some() {
            self.undelivered.push_back(transmit);
        }
    }
}
