//! `iwf call`: an MCPTT client for commissioning.
//!
//! It registers, makes one call, talks, listens, releases the call and deregisters. Meanwhile a
//! task of its own draws the ladder from copies of the packets that the client sends and receives.

use std::{
    error::Error,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket},
    path::PathBuf,
    time::Duration,
};

use iwf_telemetry::{Packet, Protocol, Tap};
use mcptt_core::{
    McpttId,
    flow::{CallType, Participants},
};
use sip_ua::{Hop, Message};
use tokio::sync::{mpsc, watch};

use super::{ladder::Ladder, output::print, secret, wav};
use crate::client::{Call, Station, StationSettings};

const TAP_QUEUE: usize = 4096;
/// How long the client waits for the server. It is longer than SIP's timers and a usual
/// `answer_timeout`, so that a failed call ends with the server's reason and not with our timeout.
const TIMEOUT: Duration = Duration::from_secs(120);
const SAMPLES_PER_SECOND: f64 = 8000.0;

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The users to call.
    #[arg(
        value_name = "MCPTT_ID",
        required_unless_present = "criteria",
        conflicts_with = "criteria"
    )]
    invitees: Vec<McpttId>,
    /// Call everyone who meets these criteria instead.
    #[arg(long)]
    criteria: Option<String>,
    /// Who calls: a user of the server, with a password.
    #[arg(short, long, value_name = "MCPTT_ID")]
    user: McpttId,
    /// A file with that password. Without it, IWF_PASSWORD is used.
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// The server's SIP address.
    #[arg(short, long, value_name = "HOST:PORT", default_value = "127.0.0.1:5060")]
    server: String,
    /// The server's public service identity. Default: sip:iwf@ and the user's domain.
    #[arg(long, value_name = "URI")]
    psi: Option<McpttId>,
    /// Use TCP instead of UDP.
    #[arg(long)]
    tcp: bool,
    /// Make it an emergency call.
    #[arg(long)]
    emergency: bool,
    /// Take the floor and say this.
    #[arg(long, value_name = "WAV")]
    play: Option<PathBuf>,
    /// Write what is heard to this file.
    #[arg(long, value_name = "WAV")]
    record: Option<PathBuf>,
    /// How long to listen before releasing the call.
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = humantime::parse_duration)]
    listen: Duration,
}

pub(super) async fn run(arguments: Arguments) -> Result<(), Box<dyn Error>> {
    let read = |path: &PathBuf| wav::read(path).map_err(|why| format!("{}: {why}", path.display()));
    let speech = arguments.play.as_ref().map(read).transpose()?;
    let mut settings = settings(&arguments)?;
    let ((sent, sent_packets), (received, received_packets)) =
        (Tap::new(TAP_QUEUE), Tap::new(TAP_QUEUE));
    settings.received = received;
    let (refused, refusal) = watch::channel(None);
    let ladder = tokio::spawn(draw_ladder(sent_packets, received_packets, refused));

    let outcome = async {
        let station = Station::start(settings, sent).await?;
        let heard = make_call(&station, &arguments, speech).await;
        station.sign_off().await;
        std::io::Result::Ok(heard)
    }
    .await;
    // The ladder gets a moment to print the last packets before the result is printed.
    _ = tokio::time::timeout(Duration::from_millis(200), ladder).await;
    let heard = outcome.map_err(|error| {
        let why = refusal.borrow().clone().unwrap_or(error.to_string());
        format!("cannot register at {}: {why}", arguments.server)
    })??;
    print(&format!("heard {:.1} s of speech", heard.len() as f64 / SAMPLES_PER_SECOND));
    if let Some(path) = &arguments.record {
        wav::write(path, &heard).map_err(|error| format!("{}: {error}", path.display()))?;
    }
    Ok(())
}

fn settings(arguments: &Arguments) -> Result<StationSettings, Box<dyn Error>> {
    let password = secret::read(arguments.password_file.as_deref(), "IWF_PASSWORD")?;
    let password =
        password.ok_or("give the user's password with --password-file or IWF_PASSWORD")?;
    let found = arguments.server.to_socket_addrs().map_err(|error| format!("--server: {error}"))?;
    let server = found.min_by_key(SocketAddr::is_ipv6).ok_or("--server: it has no address")?;
    let psi = match &arguments.psi {
        Some(psi) => psi.clone(),
        None => format!("sip:iwf@{}", arguments.user.domain()).parse()?,
    };
    let hop = if arguments.tcp { Hop::tcp(server) } else { Hop::udp(server) };
    let mut settings = StationSettings::new(arguments.user.clone(), psi, hop);
    settings.password = Some(password.expose().to_owned());
    settings.timeout = TIMEOUT;
    settings.answering = crate::client::Answering::Decline;

    // Via, Contact and SDP need the address of ours that leads to the server. Connecting a UDP
    // socket sends nothing, but makes the system choose that address.
    let any: SocketAddr = if server.is_ipv4() {
        (Ipv4Addr::UNSPECIFIED, 0).into()
    } else {
        (Ipv6Addr::UNSPECIFIED, 0).into()
    };
    let probe = UdpSocket::bind(any)?;
    probe.connect(server)?;
    settings.listen.set_ip(probe.local_addr()?.ip());
    Ok(settings)
}

/// Makes the call, and gives the speech that was heard, at 8 kHz.
async fn make_call(
    station: &Station,
    arguments: &Arguments,
    speech: Option<Vec<i16>>,
) -> Result<Vec<i16>, Box<dyn Error>> {
    let invitees = || Participants::List(arguments.invitees.clone());
    let mut request =
        station.request(arguments.criteria.clone().map_or_else(invitees, Participants::Criteria));
    if arguments.emergency {
        request.options.call_type = CallType::Emergency;
    }
    let call = station.call(request).await.map_err(|error| format!("the call failed: {error}"))?;
    let mut heard = Vec::new();
    let talk_and_listen = async {
        if let Some(speech) = &speech {
            station.talk(call.leg, speech).await?;
        }
        _ = tokio::time::timeout(arguments.listen, listen(station, &call, &mut heard)).await;
        Ok(())
    };
    let outcome: std::io::Result<()> = tokio::select! {
        outcome = talk_and_listen => outcome,
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    // The call is released even after an error or Ctrl-C, so that the radios are freed at once.
    station.release(&call);
    while station.has_heard(call.leg) {
        heard.extend(station.heard(call.leg).await?.samples());
    }
    outcome?;
    Ok(heard)
}

/// Collects speech in `heard`, and returns when the server ends the call.
async fn listen(station: &Station, call: &Call, heard: &mut Vec<i16>) {
    // An error means only that nothing came within `TIMEOUT`, and `--listen` may be longer.
    loop {
        tokio::select! {
            burst = station.heard(call.leg) => heard.extend(burst.iter().flat_map(|burst| burst.samples())),
            ended = station.ended(call.leg) => if ended.is_ok() { return },
        }
    }
}

/// The status and Warning of a SIP response, if it is a refusal.
fn refusal_in(packet: &Packet) -> Option<String> {
    let Message::Response(response) = Message::parse(packet.bytes.clone()).ok()? else {
        return None;
    };
    let why = response.warnings().next().map_or(response.reason().into(), |(_, text)| text);
    // A 401 is the usual digest challenge.
    (response.status() > 401).then(|| format!("{} {why}", response.status()))
}

/// Prints the ladder until the client has stopped, and keeps the server's last refusal in `refused`.
async fn draw_ladder(
    mut sent: mpsc::Receiver<Packet>,
    mut received: mpsc::Receiver<Packet>,
    refused: watch::Sender<Option<String>>,
) {
    // The ladder tells parties apart by their ports. Client and server may be on two machines and
    // use the same ports, so every packet is given made-up addresses.
    let [client, server] = [1, 2].map(|port| SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)));
    let mut ladder = Ladder::default();
    ladder.assign(1..=1, "client");
    ladder.assign(2..=2, "server");
    print(&ladder.begin(&["client", "server"]));
    loop {
        let mut packets = tokio::select! {
            Some(packet) = sent.recv() => vec![Packet { from: client, to: server, ..packet }],
            Some(packet) = received.recv() => vec![Packet { from: server, to: client, ..packet }],
            else => return,
        };
        // The two queues are merged by time, so that no response is drawn before its request.
        let waiting = |queue: &mut mpsc::Receiver<Packet>, from, to| {
            std::iter::from_fn(|| queue.try_recv().ok())
                .map(|packet| Packet { from, to, ..packet })
                .collect::<Vec<_>>()
        };
        packets.extend(waiting(&mut sent, client, server));
        packets.extend(waiting(&mut received, server, client));
        packets.sort_by_key(|packet| packet.time);
        for packet in &packets {
            if packet.from == server
                && packet.protocol == Protocol::Sip
                && let Some(why) = refusal_in(packet)
            {
                refused.send_replace(Some(why));
            }
            if let Some(line) = ladder.line(packet) {
                print(&line);
            }
        }
    }
}
