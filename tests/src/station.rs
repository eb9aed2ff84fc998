//! Steps that tests with scripted clients and peers have in common.

use iwf_gateway::sim::{
    Packet, Protocol, Tap,
    station::{Event, Station, StationSettings},
};
use mcptt_core::flow::{Alert, Message};
use tokio::sync::mpsc::Receiver;

use crate::wait::bind_when_free;

/// Starts a station at the address of one that has just been dropped, once that is free.
pub async fn restart_station(settings: StationSettings) -> Station {
    bind_when_free(async || Station::start(settings.clone(), Tap::default()).await).await
}

/// The next emergency alert or cancellation that `station` gets.
pub async fn next_alert(station: &Station) -> Alert {
    let pick = |event: &Event| match event {
        Event::Message(Message::Alert(alert)) => Some(alert.clone()),
        _ => None,
    };
    station.next("an alert", pick).await.unwrap()
}

/// The SIP messages that a tap has copied so far.
pub fn sip_texts(packets: &mut Receiver<Packet>) -> Vec<String> {
    std::iter::from_fn(|| packets.try_recv().ok())
        .filter(|packet| packet.protocol == Protocol::Sip)
        .map(|packet| String::from_utf8_lossy(&packet.bytes).into_owned())
        .collect()
}
