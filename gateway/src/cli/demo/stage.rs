//! What the scenarios share: their nodes and users, the capture, and the check of what was heard.

use std::{
    collections::BTreeMap,
    error::Error,
    fs::{self, File},
    io::{self, BufWriter},
    net::SocketAddr,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use iwf_telemetry::{Packet, Tap};
use lmr_adapters::{Codec, Frame};
use lmr_sim::{
    ports::PortBlock,
    repeater::{Repeater, RepeaterSettings},
    speech::{self, ALIKE, Clip},
};
use mcptt_core::{
    LegId,
    media::{AmrWbParameters, SpeechCodec},
};
use sip_ua::Hop;
use tokio::{sync::mpsc, task::JoinHandle};
use tokio_util::sync::CancellationToken;

use super::pcap::Capture;
use crate::{
    Gateway,
    cli::{ladder::Ladder, output::print, wav},
    client::{Call, Station, StationSettings},
    config::Config,
};

pub(super) type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const FOLDER: &str = "iwf-demo";
/// Wireshark has no protocol of its own on any of these ports.
const PORTS: std::ops::Range<u16> = 28_000..30_000;
const PASSWORD: &str = "only-for-the-demo";
/// How long a listener waits for speech before it counts as not heard.
const HEARING_TIMEOUT: Duration = Duration::from_secs(10);

/// Where a node will run. Nodes are each other's peers, so this is needed before any has started.
#[derive(Debug, Clone, Copy)]
pub(super) struct NodeAddress {
    name: &'static str,
    domain: &'static str,
    sip: SocketAddr,
}

/// The nodes and the records of one demo.
///
/// A scenario first reserves addresses and starts its nodes and users. It then calls
/// [`Self::begin`], from when on packets are drawn, and plays its script. After each talk burst it
/// calls [`Self::hear`] for every listener. [`Self::finish`] writes the files and gives the result.
pub(super) struct Stage {
    /// Every node and user copies the packets that it sends to this.
    pub tap: Tap,
    ports: PortBlock,
    ladder: Arc<Mutex<Ladder>>,
    recorder: JoinHandle<io::Result<()>>,
    stop: CancellationToken,
    nodes: Vec<Gateway>,
    /// All that each listener has heard.
    recordings: BTreeMap<&'static str, Vec<i16>>,
    /// Who heard which clip, and how like the clip that was.
    scores: Vec<(String, f32)>,
}

/// Writes each tapped packet to the capture and the ladder, until it is stopped.
async fn record(
    mut packets: mpsc::Receiver<Packet>,
    ladder: Arc<Mutex<Ladder>>,
    stop: CancellationToken,
    mut capture: Capture<BufWriter<File>>,
) -> io::Result<()> {
    loop {
        let packet = tokio::select! {
            // Packets that are still queued are written before the stop is seen.
            biased;
            Some(packet) = packets.recv() => packet,
            () = stop.cancelled() => return capture.flush(),
        };
        capture.write(&packet)?;
        if let Some(line) = ladder.lock().unwrap_or_else(PoisonError::into_inner).line(&packet) {
            print(&line);
        }
    }
}

impl Stage {
    pub(super) fn new() -> Outcome<Self> {
        let create = || {
            fs::create_dir_all(FOLDER)
                .and_then(|()| File::create(Path::new(FOLDER).join("demo.pcap")))
        };
        let capture = Capture::new(BufWriter::new(
            create().map_err(|error| format!("cannot write ./{FOLDER}: {error}"))?,
        ))?;
        let (tap, packets) = Tap::new(16_384);
        let (ladder, stop, nodes, recordings, scores) = Default::default();
        let recorder = tokio::spawn(record(
            packets,
            Arc::clone(&ladder),
            CancellationToken::clone(&stop),
            capture,
        ));
        Ok(Self {
            tap,
            ports: PortBlock::reserve(PORTS)?,
            ladder,
            recorder,
            stop,
            nodes,
            recordings,
            scores,
        })
    }

    pub(super) fn ladder(&self) -> MutexGuard<'_, Ladder> {
        self.ladder.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reserves `count` ports for the column `owner` of the ladder, and gives the first and the last.
    pub(super) fn ports(&self, owner: &'static str, count: u16) -> [u16; 2] {
        let ports = self.ports.take(count);
        self.ladder().assign(ports.clone(), owner);
        [*ports.start(), *ports.end()]
    }

    pub(super) fn address(&self, owner: &'static str) -> SocketAddr {
        ([127, 0, 0, 1], self.ports(owner, 1)[0]).into()
    }

    pub(super) fn node_address(&self, name: &'static str, domain: &'static str) -> NodeAddress {
        NodeAddress { name, domain, sip: self.address(name) }
    }

    /// The `[[user]]` table of a client, which further keys may follow.
    pub(super) fn user(name: &str, at: NodeAddress) -> String {
        format!("\n[[user]]\nid = 'sip:{name}@{}'\npassword = '{PASSWORD}'\n", at.domain)
    }

    /// The `[[lmr]]` table of a DMR system, and the address at which its repeaters log in.
    pub(super) fn dmr(&self, at: NodeAddress) -> Outcome<(String, SocketAddr)> {
        if !cfg!(feature = "soft-vocoder") {
            return Err("this scenario has DMR radios; build with `--features soft-vocoder` (see the README)".into());
        }
        let (listen, domain) = (self.address(at.name), at.domain);
        let table = format!(
            "\n[[lmr]]\nname = 'city'\nkind = 'dmr-homebrew'\nlisten = '{listen}'\npassword = '{PASSWORD}'\n\
             talkgroup_pool = [9001, 9002]\nrelease_dial = 9999\nvocoder = 'software'\n\
             radios = {{ first = 3100000, last = 3100999, mcptt_id = 'sip:{{id}}@{domain}' }}\n"
        );
        Ok((table, listen))
    }

    /// Starts a node from an ordinary configuration, which `tables` completes.
    pub(super) async fn node(
        &mut self,
        at: NodeAddress,
        peers: &[NodeAddress],
        tables: &str,
    ) -> Outcome {
        let NodeAddress { name, domain, sip } = at;
        let mut text = format!(
            "[system]\ndomain = '{domain}'\n[sip]\nlisten = '{sip}'\n[media]\nports = {:?}\n",
            self.ports(name, 32)
        );
        // All nodes of a demo share one thread, and would refuse its call on a busy machine.
        text += "[limits]\nbusy_percent = 100  # no load shedding; leave this out in service\n";
        for NodeAddress { domain, sip, .. } in peers {
            text += &format!(
                "\n[[peer]]\ndomain = '{domain}'\npsi = 'sip:iwf@{domain}'\naddress = '{sip}'\n"
            );
        }
        text += tables;
        let file = Path::new(FOLDER).join(format!("{domain}.toml"));
        fs::write(&file, &text)?;
        self.nodes.push(
            Gateway::start_tapped(Config::load(&file, &lmr_adapters::kinds())?, self.tap.clone())
                .await?,
        );
        Ok(())
    }

    /// Starts and registers the client of a user from [`Self::user`].
    pub(super) async fn client(&self, name: &'static str, at: NodeAddress) -> Outcome<Station> {
        let (id, node) = (format!("sip:{name}@{}", at.domain), format!("sip:iwf@{}", at.domain));
        let mut settings = StationSettings::new(id.parse()?, node.parse()?, Hop::udp(at.sip));
        settings.password = Some(PASSWORD.to_owned());
        // Wireshark expects this packing, whatever the SDP says.
        let mut amr_wb = AmrWbParameters::default();
        amr_wb.octet_align = true;
        settings.codec = SpeechCodec::AmrWb(amr_wb);
        settings.listen = self.address(name);
        settings.first_media_port = Some(self.ports(name, 8)[0]);
        Ok(Station::start(settings, self.tap.clone()).await?)
    }

    pub(super) async fn repeater(&self, master: SocketAddr) -> Outcome<Repeater> {
        let repeater =
            Repeater::log_in(RepeaterSettings::new(master, 310_001, PASSWORD), self.tap.clone())
                .await?;
        let port = repeater.local_addr().port();
        self.ladder().assign(port..=port, "DMR");
        Ok(repeater)
    }

    pub(super) fn begin(&self, columns: &[&'static str]) {
        print(&self.ladder().begin(columns));
    }

    /// Says what comes next, once the ladder has caught up.
    pub(super) async fn narrate(&self, text: &str) {
        tokio::time::sleep(Duration::from_millis(150)).await;
        print(&format!("\n{text}"));
    }

    /// A clip as a radio's vocoder would send it.
    pub(super) fn frames(codec: Codec, clip: Clip) -> Outcome<Vec<Frame>> {
        Ok(speech::to_frames(codec, &clip.narrow()).ok_or("this build has no vocoder")?)
    }

    /// Waits for what `listener` hears, at 8 kHz, and compares it with what was said.
    pub(super) async fn hear(
        &mut self,
        listener: &'static str,
        said: Clip,
        heard: impl Future<Output = Option<Vec<i16>>>,
    ) {
        let heard =
            tokio::time::timeout(HEARING_TIMEOUT, heard).await.ok().flatten().unwrap_or_default();
        let speaker = format!("{said:?}").to_lowercase();
        self.scores.push((
            format!("{listener} heard the {speaker}"),
            speech::likeness(&said.narrow(), &heard),
        ));
        self.recordings.entry(listener).or_default().extend(heard);
    }

    pub(super) async fn client_hears(
        &mut self,
        name: &'static str,
        said: Clip,
        client: &Station,
        leg: LegId,
    ) {
        self.hear(name, said, async { Some(client.heard(leg).await.ok()?.samples()) }).await;
    }

    pub(super) async fn repeater_hears(&mut self, said: Clip, repeater: &Repeater) {
        self.hear("DMR", said, async { decode(repeater.next_transmission().await?.frames) }).await;
    }

    pub(super) async fn release(&self, client: &Station, call: &Call) {
        self.narrate(&format!("The call is released by {}.", client.id().user())).await;
        client.release(call);
        tokio::time::sleep(Duration::from_millis(400)).await;
    }

    /// Stops the nodes and writes the files. Fails if anyone did not hear what was said.
    pub(super) async fn finish(self) -> Outcome {
        for node in self.nodes {
            node.stop().await;
        }
        self.stop.cancel();
        self.recorder.await??;
        for (listener, samples) in &self.recordings {
            let name = format!("heard-by-{}.wav", listener.to_lowercase());
            wav::write(&Path::new(FOLDER).join(name), samples)?;
        }
        print("");
        for (what, likeness) in &self.scores {
            print(&format!(
                "{:4}  {what} (likeness {likeness:.2})",
                if *likeness >= ALIKE { "ok" } else { "FAIL" }
            ));
        }
        print(&format!(
            "The recordings, the capture and the nodes' configurations are in ./{FOLDER}"
        ));
        if self.scores.iter().all(|(_, likeness)| *likeness >= ALIKE) {
            Ok(())
        } else {
            Err("not everyone heard what was said".into())
        }
    }
}

/// The samples that a radio would play for these frames.
pub(super) fn decode(frames: Vec<(std::time::Instant, Frame)>) -> Option<Vec<i16>> {
    speech::from_frames(&frames.into_iter().map(|(_, frame)| frame).collect::<Vec<_>>())
}
