//! AMBEserver, emulated.

use lmr_sim::{
    ambeserver::AmbeServer,
    speech::{ALIKE, Clip, from_frames, likeness, to_frames},
};

use super::*;

const DMR: LmrId = LmrId(1);
const LEASED: &str = "iwf_ambeserver_channels_leased";
const EXHAUSTED: &str = "iwf_ambeserver_exhausted_total";

fn series(name: &str, server: &AmbeServer) -> String {
    format!("iwf_ambeserver_{name}{{server=\"{}\"}}", server.local_addr())
}

async fn node(codec: Codec, servers: &[&AmbeServer]) -> (Node, Radios, Radios) {
    let mut node = Node::new(LOOPBACK, PORTS, Tap::default());
    let analog = node.add(ANALOG, Codec::Pcm, Vocoder::None, 512);
    let addresses = servers.iter().map(|server| server.local_addr()).collect();
    let digital = node.add(DMR, codec, Vocoder::AmbeServer(addresses), 512);
    for server in servers {
        node.reaches(&series("up", server), 1.0).await;
    }
    (node, analog, digital)
}

async fn there_and_back(codec: Codec, parity: bool) {
    let server = AmbeServer::start(parity).await.unwrap();
    let (mut node, mut analog, mut digital) = node(codec, &[&server]).await;
    let said = &Clip::Engine.narrow()[..12_800];
    node.play(1, ANALOG, &to_frames(Codec::Pcm, said).unwrap(), &[DMR]);
    let coded = digital.transmission().await;
    assert!(coded.iter().all(|frame| frame.codec() == codec && frame.data().is_some()));
    node.play(2, DMR, &coded, &[ANALOG]);
    let heard = from_frames(&analog.transmission().await).unwrap();
    if cfg!(feature = "soft-vocoder") {
        assert!(
            likeness(said, &heard) > ALIKE && likeness(said, &from_frames(&coded).unwrap()) > ALIKE
        );
    } else {
        assert!(heard.len() > said.len());
        assert!(
            said.chunks(160).zip(heard.chunks(160)).all(|(said, heard)| said[..4] == heard[..4])
        );
    }
    node.reaches(LEASED, 0.0).await;
    assert_eq!((server.frames(), server.violations()), (83 + 84, Vec::new()));
}

#[tokio::test]
async fn one_chip_codes_dmr_each_way_in_turn() {
    there_and_back(Codec::AmbePlus2, false).await;
}

#[tokio::test]
async fn a_chip_that_starts_with_parity_codes_p25() {
    there_and_back(Codec::Imbe, true).await;
}

#[tokio::test]
async fn with_no_chip_free_a_burst_is_counted_and_keys_no_transmitter() {
    let server = AmbeServer::start(false).await.unwrap();
    let (mut node, _analog, mut digital) = node(Codec::AmbePlus2, &[&server]).await;
    node.play(1, ANALOG, &ramp(200), &[DMR]);
    node.reaches(LEASED, 1.0).await;
    let second = node.play(2, ANALOG, &ramp(10), &[DMR]);
    node.event(MediaEvent::Drained(second)).await;
    assert_eq!(digital.transmission().await.len(), 203);
    assert!(digital.commands.is_empty());
    node.reaches(EXHAUSTED, 1.0).await;
    node.reaches("iwf_media_dropped_total{cause=\"no_vocoder\"}", 13.0).await;
}

#[tokio::test]
async fn a_burst_outlives_its_chip_and_the_chip_comes_back() {
    let servers =
        [AmbeServer::start(false).await.unwrap(), AmbeServer::start(false).await.unwrap()];
    let (mut node, _analog, mut digital) =
        node(Codec::AmbePlus2, &[&servers[0], &servers[1]]).await;
    node.play(1, ANALOG, &ramp(100), &[DMR]);
    let busy = soon(async {
        loop {
            match servers.iter().find(|server| server.frames() > 5) {
                Some(server) => break server,
                None => sleep(Duration::from_millis(5)).await,
            }
        }
    });
    let hung = busy.await;
    hung.ignore(usize::MAX);
    let frames = digital.transmission().await;
    let lost = frames.iter().filter(|frame| frame.data().is_none()).count();
    assert!(frames.len() == 103 && (1..=2).contains(&lost), "{lost} of {}", frames.len());
    node.reaches(&series("up", hung), 0.0).await;
    node.reaches(&series("failures_total", hung), 1.0).await;
    hung.ignore(0);
    node.reaches(&series("up", hung), 1.0).await;
}

#[tokio::test]
async fn a_lost_datagram_costs_one_frame() {
    let server = AmbeServer::start(false).await.unwrap();
    let (mut node, _analog, mut digital) = node(Codec::AmbePlus2, &[&server]).await;
    node.play(1, ANALOG, &ramp(100), &[DMR]);
    soon(async {
        while server.frames() < 5 {
            sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
    server.ignore(1);
    let frames = digital.transmission().await;
    assert_eq!(
        (frames.len(), frames.iter().filter(|frame| frame.data().is_some()).count()),
        (103, 102)
    );
    node.reaches(LEASED, 0.0).await;
}
