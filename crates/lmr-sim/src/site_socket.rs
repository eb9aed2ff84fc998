//! The socket of a simulated radio site.

use std::{io, net::SocketAddr};

use iwf_telemetry::{Protocol, Tap};
use tokio::net::UdpSocket;

/// Talks to one gateway, and copies both directions to a tap.
#[derive(Debug)]
pub(super) struct Port {
    socket: UdpSocket,
    pub local: SocketAddr,
    gateway: SocketAddr,
    tap: Tap,
}

impl Port {
    pub(super) async fn bind(
        listen: SocketAddr,
        gateway: SocketAddr,
        tap: Tap,
    ) -> io::Result<Self> {
        let socket = UdpSocket::bind(listen).await?;
        socket.connect(gateway).await?;
        Ok(Self { local: socket.local_addr()?, socket, gateway, tap })
    }

    /// Like a real site, it does not notice that the gateway is away.
    pub(super) async fn send(&self, datagram: &[u8]) -> io::Result<()> {
        self.tap.copy(Protocol::Lmr, self.local, self.gateway, datagram);
        match self.socket.send(datagram).await {
            Err(error) if error.kind() != io::ErrorKind::ConnectionRefused => Err(error),
            _ => Ok(()),
        }
    }

    pub(super) async fn receive(&self) -> io::Result<Vec<u8>> {
        let mut datagram = vec![0; 1024];
        let len = loop {
            match self.socket.recv(&mut datagram).await {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {}
                result => break result?,
            }
        };
        datagram.truncate(len);
        self.tap.copy(Protocol::Lmr, self.gateway, self.local, &datagram);
        Ok(datagram)
    }
}
