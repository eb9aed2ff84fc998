//! Socket options and address families.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};

/// How many ports are tried before one is free for both protocols.
const BIND_ATTEMPTS: usize = 32;
const BACKLOG: u32 = 1024;
/// Room for a burst of requests. The kernel may grant less.
const RECEIVE_BUFFER: usize = 4 << 20;

pub(super) fn bind_both(address: SocketAddr, dscp: u8) -> io::Result<(UdpSocket, TcpListener)> {
    let mut attempts = if address.port() == 0 { BIND_ATTEMPTS } else { 1 };
    loop {
        let udp = std::net::UdpSocket::bind(address)?;
        attempts -= 1;
        match listen(udp.local_addr()?) {
            Ok(listener) => {
                let _ = SockRef::from(&udp).set_recv_buffer_size(RECEIVE_BUFFER);
                mark(&SockRef::from(&udp), address, dscp)?;
                // Accepted connections inherit it.
                mark(&SockRef::from(&listener), address, dscp)?;
                udp.set_nonblocking(true)?;
                return Ok((UdpSocket::from_std(udp)?, listener));
            }
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && attempts > 0 => {}
            Err(error) => return Err(error),
        }
    }
}

pub(super) fn bind_stream(address: SocketAddr, dscp: u8) -> io::Result<TcpListener> {
    let listener = listen(address)?;
    mark(&SockRef::from(&listener), address, dscp)?;
    Ok(listener)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = tcp_socket(address)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn tcp_socket(family: SocketAddr) -> io::Result<TcpSocket> {
    if family.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }
}

/// Connects from the IP address that we listen on, since peers admit us by it.
pub(super) async fn connect(local: SocketAddr, to: SocketAddr, dscp: u8) -> io::Result<TcpStream> {
    let socket = tcp_socket(to)?;
    if !local.ip().is_unspecified() {
        socket.bind(SocketAddr::new(local.ip(), 0))?;
    }
    mark(&SockRef::from(&socket), to, dscp)?;
    socket.connect(to).await
}

fn mark(socket: &SockRef<'_>, family: SocketAddr, dscp: u8) -> io::Result<()> {
    let class = u32::from(dscp & 0x3f) << 2;
    if family.is_ipv4() {
        return socket.set_tos_v4(class);
    }
    // For the IPv4 peers of a dual-stack socket, where the system has that.
    let _ = socket.set_tos_v4(class);
    socket.set_tclass_v6(class)
}

/// An IPv4 peer of a dual-stack socket is shown by its IPv4 address.
pub(super) fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

pub(super) fn in_family_of(local: SocketAddr, mut to: SocketAddr) -> SocketAddr {
    if let (true, IpAddr::V4(ip)) = (local.is_ipv6(), to.ip()) {
        to.set_ip(ip.to_ipv6_mapped().into());
    }
    to
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn dscp_marks_datagrams_and_both_ends_of_a_connection() {
        let (udp, listener) = bind_both("127.0.0.1:0".parse().unwrap(), 40).unwrap();
        let address = udp.local_addr().unwrap();
        let opened = connect(address, address, 40).await.unwrap();
        let (accepted, _) = listener.accept().await.unwrap();
        for socket in [SockRef::from(&udp), SockRef::from(&opened), SockRef::from(&accepted)] {
            assert_eq!(socket.tos_v4().unwrap(), 0xA0);
        }
    }
}
