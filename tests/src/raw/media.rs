//! Media as plain datagrams.

use std::time::Duration;

use tokio::{net::UdpSocket, time::timeout};

use crate::within;

/// An octet-aligned AMR-WB payload with this many frames of 12.65 kbit/s.
pub fn amr_wb_payload(count: usize) -> Vec<u8> {
    [vec![0xF0], vec![0x94; count - 1], vec![0x14], vec![0; 32 * count]].concat()
}

/// The next datagram. `what` names it if it never comes.
pub async fn receive(socket: &UdpSocket, what: &str) -> Vec<u8> {
    let mut buffer = [0; 8192];
    let length = within(what, socket.recv(&mut buffer)).await.unwrap();
    buffer[..length].to_vec()
}

/// All datagrams up to the first pause of 600 ms.
pub async fn drain(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let mut datagrams = Vec::new();
    while let Ok(datagram) = timeout(Duration::from_millis(600), receive(socket, "")).await {
        datagrams.push(datagram);
    }
    datagrams
}
