//! Below each limit, time and memory are to grow no faster than the size. Each kind of work is done
//! by a fresh node at a usual size, and by another at ten times that.

use std::{
    any::Any,
    fs,
    net::{SocketAddr, UdpSocket},
    path::Path,
    process::Command,
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use lmr_adapters::dmr_homebrew::{RepeaterId, packet::Packet};
use socket2::{Domain, Socket, Type};

use super::{
    gateway::Gateway,
    peer::{Peer, invitation, uri_element},
    sipp::Load,
};
use crate::table::Row;

/// Tenfold work may cost this many times as much: caches miss more, and tables double.
const LINEAR: f64 = 15.0;
/// Less memory than this is lost among the allocator's own.
const LEAST_MEMORY: f64 = 250e3;
/// How often work is done that leaves nothing behind.
const ROUNDS: u32 = 20;
const USERS: u32 = 10_000;

/// Gives what must stay open while it is measured.
type Work = fn(&Gateway, u32) -> Result<Box<dyn Any>>;

const KINDS: &[(&str, u32, Work)] = &[
    ("Message size, kB", 25, message_size),
    ("XML depth", 3, xml_depth),
    ("List length", 50, list_length),
    ("Criteria terms", 6, criteria_terms),
    ("Calls", 200, calls),
    ("Legs of one call", 50, legs),
    ("Connections", 100, connections),
    ("Pending logins", 200, logins),
    ("Subscriptions", 1000, subscriptions),
    ("Buffered speech, s", 3, buffered_speech),
    ("Calls a second", 200, request_rate),
];

pub(crate) fn measure(iwf: &Path) -> Result<Vec<Row>> {
    let folder = tempfile::tempdir()?;
    let roster = folder.path().join("roster.csv");
    let row = |n| format!("{n},{}\n", if n == 1 { "chief" } else { "crew" });
    fs::write(&roster, "radio_id,role\n".to_owned() + &(1..=USERS).map(row).collect::<String>())?;
    let tables = format!("[roster]\nfile = '{}'\n", roster.display());

    let cost = |name: &str, work: Work, size| -> Result<(f64, f64)> {
        // Reading a roster leaves free memory behind, which would hide what the work takes.
        let tables = if name.starts_with("Criteria") { &tables } else { "" };
        let gateway = Gateway::start(Command::new(iwf), tables)?;
        // The first call pays for code and tables that every later one shares.
        let mut peer = Peer::connect(gateway.node.sip)?;
        let first = peer.invite(&invitation(0, USERS), "")?;
        peer.release(&first)?;
        let process = &gateway.node.process;
        process.forget_peak_memory()?;
        let (time, memory) = (process.run_time(), process.peak_memory()?);
        let _open = work(&gateway, size)?;
        thread::sleep(Duration::from_millis(100));
        Ok((
            (process.run_time() - time).as_secs_f64(),
            process.peak_memory()?.saturating_sub(memory) as f64,
        ))
    };
    let row = |&(name, size, work): &(&str, u32, Work)| {
        let ((time, memory), (more_time, more_memory)) =
            (cost(name, work, size)?, cost(name, work, 10 * size)?);
        eprintln!("{name}: {:.1} x the time", more_time / time);
        Ok(Row {
            measure: format!("{name}: {size}, then {}", 10 * size),
            iwf: format!(
                "{:.1}, then {:.1} ms; {:.1}, then {:.1} MB",
                time * 1e3,
                more_time * 1e3,
                memory / 1e6,
                more_memory / 1e6
            ),
            target: format!("at most {LINEAR} x"),
            met: Some(
                more_time <= LINEAR * time && more_memory <= LINEAR * memory.max(LEAST_MEMORY),
            ),
            ..Row::default()
        })
    };
    KINDS.iter().map(row).collect()
}

/// Sets up a call and ends it, over and over.
fn repeat(gateway: &Gateway, elements: impl Fn(u32) -> String, list: &str) -> Result<Box<dyn Any>> {
    let mut peer = Peer::connect(gateway.node.sip)?;
    for round in 1..=ROUNDS {
        let dialog = peer.invite(&elements(round), list)?;
        peer.release(&dialog)?;
    }
    gateway.reaches("iwf_calls_active", 0)?;
    Ok(Box::new(peer))
}

fn message_size(gateway: &Gateway, kilobytes: u32) -> Result<Box<dyn Any>> {
    let padding = "<x>123</x>".repeat(100 * kilobytes as usize);
    repeat(gateway, |round| invitation(round, 1) + &padding, "")
}

fn xml_depth(gateway: &Gateway, depth: u32) -> Result<Box<dyn Any>> {
    let nest = ("<x>".repeat(depth as usize) + &"</x>".repeat(depth as usize)).repeat(100);
    repeat(gateway, |round| invitation(round, 1) + &nest, "")
}

fn list(length: u32) -> String {
    (1..=length).map(|n| format!("<entry uri=\"sip:{n}@lmr.example\"/>")).collect()
}

fn list_length(gateway: &Gateway, length: u32) -> Result<Box<dyn Any>> {
    repeat(gateway, |_| String::new(), &list(length))
}

/// Every user meets every term but the last.
fn criteria_terms(gateway: &Gateway, terms: u32) -> Result<Box<dyn Any>> {
    let criteria: String = (1..terms).map(|n| format!("role!=trainee-{n},")).collect();
    let element =
        format!("<call-participants-criterias>{criteria}role=chief</call-participants-criterias>");
    repeat(gateway, |_| element.clone(), "")
}

fn calls(gateway: &Gateway, calls: u32) -> Result<Box<dyn Any>> {
    invite_each(gateway, calls, |n| invitation(n, n))
}

fn legs(gateway: &Gateway, legs: u32) -> Result<Box<dyn Any>> {
    invite_each(gateway, legs, |n| invitation(1, n))
}

fn invite_each(gateway: &Gateway, legs: u32, elements: fn(u32) -> String) -> Result<Box<dyn Any>> {
    let mut peer = Peer::connect(gateway.node.sip)?;
    for n in 1..=legs {
        peer.invite(&elements(n), "")?;
    }
    gateway.reaches("iwf_legs_active", legs)?;
    Ok(Box::new(peer))
}

/// One of many loopback addresses, since each address has limits of its own.
fn host(n: u32) -> SocketAddr {
    ([127, 0, 1, 1 + (n % 200) as u8], 0).into()
}

fn connections(gateway: &Gateway, count: u32) -> Result<Box<dyn Any>> {
    let connect = |n| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind(&host(n).into())?;
        socket.connect(&gateway.node.sip.into())?;
        let mut unknown = Peer::on(socket.into())?;
        let refusal =
            unknown.request("OPTIONS", "eve", "", "").err().map(|error| error.to_string());
        ensure!(refusal.is_some_and(|text| text.starts_with("SIP/2.0 403 ")), "no answer");
        Ok(unknown)
    };
    Ok(Box::new((0..count).map(connect).collect::<Result<Vec<_>>>()?))
}

fn logins(gateway: &Gateway, count: u32) -> Result<Box<dyn Any>> {
    for n in 0..count {
        let (socket, mut answer) = (UdpSocket::bind(host(n))?, [0; 64]);
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        socket
            .send_to(&Packet::Login(RepeaterId(2 + n)).encode(), gateway.repeater.peer_addr()?)?;
        let length = socket.recv(&mut answer)?;
        ensure!(matches!(Packet::parse(&answer[..length]), Some(Packet::Ack(_))), "no challenge");
    }
    Ok(Box::new(()))
}

fn subscriptions(gateway: &Gateway, count: u32) -> Result<Box<dyn Any>> {
    let mut peer = Peer::connect(gateway.node.sip)?;
    let call = peer.invite("", &list(5))?;
    let group = format!("sip:adhoc-{}", call.find("<mcpttURI>sip:adhoc-", &['<'])?);
    for n in 0..count {
        peer.request("SUBSCRIBE", &format!("user-{n}"), &uri_element("request-uri", &group), "")?;
    }
    Ok(Box::new(peer))
}

/// Ana has the floor, and sends all her speech at once.
fn buffered_speech(gateway: &Gateway, seconds: u32) -> Result<Box<dyn Any>> {
    let (mut peer, rtp) = (Peer::connect(gateway.node.sip)?, UdpSocket::bind("127.0.0.1:0")?);
    peer.rtp_port = rtp.local_addr()?.port();
    let port: u16 = peer.invite("", &list(1))?.find("m=audio ", &[' '])?.parse()?;
    let packets = 50 * seconds;
    for n in 0..packets {
        let [sequence, timestamp] = [0x8000_0000 | n, 160 * n].map(u32::to_be_bytes);
        rtp.send_to(
            &[&sequence[..], &timestamp, &[1; 4], &[0x55; 160]].concat(),
            ("127.0.0.1", port),
        )?;
        thread::sleep(Duration::from_micros(100));
    }
    gateway.reaches("iwf_rtp_packets_total{direction=\"received\"", packets)?;
    Ok(Box::new(peer))
}

fn request_rate(gateway: &Gateway, rate: u32) -> Result<Box<dyn Any>> {
    let load = Load { rate, seconds: 3, hold: Duration::from_millis(100) };
    ensure!(load.is_carried(Command::new("sipp"), gateway.node.sip)?, "calls failed");
    Ok(Box::new(()))
}
