use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use sip_ua::{net::*, *};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream, UdpSocket},
    time::{sleep_until, timeout},
};

use crate::bench::{Far, uri};

const TIME_LIMIT: Duration = Duration::from_secs(20);

pub(crate) struct Agent {
    pub(crate) ua: Endpoint,
    sockets: Sockets,
    pub(crate) address: SocketAddr,
}

impl Agent {
    pub(crate) async fn new() -> Self {
        Self::bind("127.0.0.1:0", SocketSettings::default()).await.unwrap()
    }

    async fn bind(address: &str, settings: SocketSettings) -> std::io::Result<Self> {
        let sockets = Sockets::bind(address.parse().unwrap(), settings).await?;
        let address = sockets.local_addr();
        Ok(Self { ua: Endpoint::new(Settings::new(address), rand::random()), sockets, address })
    }

    pub(crate) async fn event(&mut self) -> Event {
        loop {
            while let Some(transmit) = self.ua.poll_transmit() {
                self.sockets.send(transmit);
            }
            if let Some(event) = self.ua.poll_event() {
                return event;
            }
            let wake = self.ua.poll_timeout().unwrap_or(Instant::now() + TIME_LIMIT);
            tokio::select! {
                input = self.sockets.recv() => self.ua.handle_input(Instant::now(), input),
                () = sleep_until(wake.into()) => self.ua.handle_timeout(Instant::now()),
            }
        }
    }

    /// Runs the agent, ignoring its events, until `work` is done.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            result = timeout(TIME_LIMIT, work) => result.unwrap(),
            () = async { loop { self.event().await; } } => unreachable!(),
        }
    }

    fn send(&mut self, to: Hop, size: usize) -> RequestId {
        let request = Request::new(Method::Message, uri("sip:b.example"));
        self.ua.request(Instant::now(), request.with_parts([Part::new("a/b", vec![0; size])]), to)
    }
}

async fn read_until(stream: &mut TcpStream, end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        text.push(stream.read_u8().await.unwrap().into());
    }
    text
}

async fn call(mut a: Agent, mut b: Agent, transport: Transport, size: usize) -> Hop {
    let invite = Request::new(Method::Invite, uri("sip:b.example"))
        .with_parts([Part::sdp(vec![b'x'; size])]);
    a.ua.invite(Instant::now(), invite, Hop { address: b.address, transport });
    let Event::Invite { session, incoming } = a.during(b.event()).await else { panic!() };
    assert_eq!(incoming.request.body().len(), size);
    b.ua.answer(Instant::now(), session, Response::new(200));
    assert!(matches!(a.during(b.event()).await, Event::Confirmed { .. }));
    b.ua.hang_up(Instant::now(), session, Content::new());
    assert!(matches!(b.during(a.event()).await, Event::Ended { cause: SessionEnd::Bye(_), .. }));
    incoming.source
}

#[tokio::test]
async fn calls_work_over_udp_tcp_and_by_size() {
    use Transport::{Tcp, Udp};
    for (asked, size, used) in [(Udp, 10, Udp), (Tcp, 10, Tcp), (Udp, 100_000, Tcp)] {
        assert_eq!(call(Agent::new().await, Agent::new().await, asked, size).await.transport, used);
    }
}

#[tokio::test]
#[ignore = "needs an IPv6 loopback address"]
async fn calls_work_over_ipv6() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let bind = async || Agent::bind("[::1]:0", SocketSettings::default()).await.unwrap();
        assert!(call(bind().await, bind().await, transport, 10).await.address.is_ipv6());
    }
}

#[tokio::test]
async fn a_refused_connection_fails_at_once_or_falls_back_to_udp() {
    // The TCP port is held, so that it is nobody else's, but does not listen.
    let (udp, _held) = loop {
        let (udp, tcp) =
            (UdpSocket::bind("127.0.0.1:0").await.unwrap(), TcpSocket::new_v4().unwrap());
        if tcp.bind(udp.local_addr().unwrap()).is_ok() {
            break (udp, tcp);
        }
    };
    let mut a = Agent::new().await;
    a.send(Hop::tcp(udp.local_addr().unwrap()), 10);
    let Event::Response { response, .. } = timeout(TIME_LIMIT, a.event()).await.unwrap() else {
        panic!()
    };
    assert!(response.is_local() && response.status() == 503);

    a.send(Hop::udp(udp.local_addr().unwrap()), 5000);
    let mut datagram = [0; 8000];
    assert!(a.during(udp.recv(&mut datagram)).await.unwrap() > 5000);
    assert!(String::from_utf8_lossy(&datagram).contains("Via: SIP/2.0/UDP "));
}

#[tokio::test]
async fn a_connection_is_reused_and_opened_again_when_it_is_gone() {
    let (mut a, listener) = (Agent::new().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let via = format!("TCP {}", listener.local_addr().unwrap());
    let request = |cseq| Far::new("t").bare("MESSAGE", cseq).replace("UDP 127.0.0.2:5070", &via);
    let mut stream = TcpStream::connect(a.address).await.unwrap();
    stream.write_all(format!("\r\n\r\n{}{}", request(1), request(2)).as_bytes()).await.unwrap();
    let (Event::Request(first), Event::Request(second)) = (a.event().await, a.event().await) else {
        panic!()
    };

    a.ua.respond(Instant::now(), first.id, Response::new(200));
    assert!(a.during(read_until(&mut stream, "\r\n\r\n")).await.starts_with("\r\nSIP/2.0 200 "));
    stream.shutdown().await.unwrap();
    assert_eq!(a.during(stream.read(&mut [0])).await.unwrap(), 0);

    a.ua.respond(Instant::now(), second.id, Response::new(202));
    let (mut stream, _) = a.during(listener.accept()).await.unwrap();
    assert!(a.during(read_until(&mut stream, "\r\n\r\n")).await.starts_with("SIP/2.0 202 "));
}

#[tokio::test]
async fn a_stalled_peer_delays_nobody_else() {
    let mut settings = SocketSettings::default();
    settings.send_queue = 8;
    let (mut a, mut b) = (Agent::bind("127.0.0.1:0", settings).await.unwrap(), Agent::new().await);
    let deaf = TcpListener::bind("127.0.0.1:0").await.unwrap();
    for _ in 0..20 {
        a.send(Hop::tcp(deaf.local_addr().unwrap()), 2_000_000);
    }
    for _ in 8..20 {
        assert!(
            matches!(a.event().await, Event::Response { response, .. } if response.status() == 503)
        );
    }
    a.send(Hop::tcp(b.address), 10);
    assert!(matches!(a.during(b.event()).await, Event::Request(_)));
}

#[tokio::test]
async fn connections_are_limited_in_number_size_and_silence() {
    let mut settings = SocketSettings::default();
    (settings.max_connections, settings.max_message, settings.stall_timeout) =
        (1, 1000, TIME_LIMIT * 2);
    let mut a = Agent::bind("127.0.0.1:0", settings).await.unwrap();
    let mut first = TcpStream::connect(a.address).await.unwrap();
    let mut second = TcpStream::connect(a.address).await.unwrap();
    assert_eq!(a.during(second.read(&mut [0])).await.unwrap(), 0);

    let huge = Far::new("t").bare("MESSAGE", 1).replace("Length: 0", "Length: 1001");
    first.write_all(huge.as_bytes()).await.unwrap();
    let mut refusal = String::new();
    a.during(first.read_to_string(&mut refusal)).await.unwrap();
    assert!(refusal.starts_with("SIP/2.0 513 "));

    settings.stall_timeout = Duration::from_millis(50);
    let mut a = Agent::bind("127.0.0.1:0", settings).await.unwrap();
    let mut silent = TcpStream::connect(a.address).await.unwrap();
    assert_eq!(a.during(silent.read(&mut [0])).await.unwrap(), 0);
}

#[tokio::test]
async fn a_connection_is_read_while_its_peer_takes_nothing() {
    let mut settings = SocketSettings::default();
    settings.stall_timeout = TIME_LIMIT * 2;
    let mut a = Agent::bind("127.0.0.1:0", settings).await.unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    a.send(Hop::tcp(listener.local_addr().unwrap()), 32 << 20);
    let (mut stream, _) = a.during(listener.accept()).await.unwrap();
    a.during(stream.read_u8()).await.unwrap();
    stream.write_all(Far::new("t").bare("MESSAGE", 1).as_bytes()).await.unwrap();
    assert!(matches!(timeout(TIME_LIMIT, a.event()).await, Ok(Event::Request(_))));
}

#[tokio::test]
async fn our_connections_are_kept_alive_until_they_are_idle() {
    let mut settings = SocketSettings::default();
    (settings.keep_alive, settings.idle_timeout) =
        (Duration::from_millis(50), Duration::from_secs(2));
    let mut a = Agent::bind("127.0.0.1:0", settings).await.unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    a.send(Hop::tcp(listener.local_addr().unwrap()), 1);
    let (mut stream, _) = a.during(listener.accept()).await.unwrap();
    let mut all = String::new();
    a.during(stream.read_to_string(&mut all)).await.unwrap();
    assert!(all.contains("MESSAGE sip:") && all.ends_with("\r\n\r\n\r\n\r\n"));
}

/// Linux drops a SYN in silence, as a firewall does, once a listener's queue is full.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_large_request_does_not_wait_for_a_connection_that_a_firewall_swallows() {
    let settings = {
        let mut settings = SocketSettings::default();
        settings.connect_timeout = 2 * TIME_LIMIT;
        settings
    };
    let mut agent = Agent::bind("127.0.0.1:0", settings).await.unwrap();
    let (_firewall, phone) = loop {
        let tcp = TcpSocket::new_v4().unwrap();
        tcp.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()).await {
            break (tcp.listen(0).unwrap(), udp);
        }
    };
    let address = phone.local_addr().unwrap();
    let _filler = TcpStream::connect(address).await.unwrap();
    agent.send(Hop::udp(address), 2000);
    let length = agent.during(phone.recv(&mut [0; 4096])).await.unwrap();
    assert!(length > 2000);
}
