//! Every codec on a leg, over every transport.

use std::net::{Ipv6Addr, SocketAddr};

use iwf_tests::{
    sim::{Tap, station::Station},
    *,
};
use mcptt_core::{
    flow::Participants,
    media::{AmrWbParameters, SpeechCodec},
};
use sip_ua::Transport;

async fn converse(ip_v6: bool, transport: Transport, codec: SpeechCodec) -> Vec<Vec<u8>> {
    let rig = Rig::new().await;
    let mut system = rig.system("lmr.example");
    if ip_v6 {
        system.sip = SocketAddr::from((Ipv6Addr::LOCALHOST, system.sip.port()));
    }
    let (marine, analog) = rig.analog_channel(system.domain).await;
    let node =
        rig.node(system, &(marine + &system.user_table("ana") + &system.user_table("ben"))).await;
    let mut settings = system.client_settings("ana");
    (settings.hop.transport, settings.codec) = (transport, codec);
    let (ana, ben) =
        (Station::start(settings, Tap::default()).await.unwrap(), system.client("ben").await);

    let call = ana
        .call(ana.request(Participants::List(vec![radio("marine"), ben.id().clone()])))
        .await
        .unwrap();
    let (bens, _) = ben.invitation().await.unwrap();
    node.wait_for_log(&["joined", "sip:ben@"]).await;
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    analog.hears(Clip::Dispatcher).await;
    (&ben, bens.leg).hears(Clip::Dispatcher).await;
    analog.talk(&narrow(Clip::Harbour)).await.unwrap();
    let heard = ana.heard(call.leg).await.unwrap();
    assert_heard(Clip::Harbour, &heard.samples()).await;
    ana.release(&call);
    node.wait_until_idle().await;
    heard.payloads
}

#[tokio::test]
async fn octet_aligned_amr_wb_in_its_mode_set_on_tcp() {
    let mut amr = AmrWbParameters::default();
    (amr.octet_align, amr.mode_set) = (true, Some(0b11));
    for payload in converse(false, Transport::Tcp, SpeechCodec::AmrWb(amr)).await {
        // No mode request; one good frame of mode 1, which has 177 bits.
        assert_eq!((&payload[..2], payload.len()), (&[0xF0, 0x0C][..], 2 + 23));
    }
}

#[tokio::test]
async fn mu_law_on_udp() {
    assert!(
        converse(false, Transport::Udp, SpeechCodec::Pcmu)
            .await
            .iter()
            .all(|payload| payload.len() == 160)
    );
}

#[tokio::test]
#[ignore = "needs IPv6 on loopback"]
async fn a_law_on_ipv6_with_udp_and_tcp() {
    for transport in [Transport::Udp, Transport::Tcp] {
        assert!(
            converse(true, transport, SpeechCodec::Pcma)
                .await
                .iter()
                .all(|payload| payload.len() == 160)
        );
    }
}

#[tokio::test]
async fn encrypted_speech_is_relayed_untouched_and_refused_for_a_radio() {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let (marine, _analog) = rig.analog_channel(system.domain).await;
    let node =
        rig.node(system, &(marine + &system.user_table("ana") + &system.user_table("ben"))).await;
    let (ana, ben) = (system.client("ana").await, system.client("ben").await);
    let mut request = ana.request(Participants::List(vec![radio("marine"), ben.id().clone()]));
    request.sdp_offer.encrypted = true;
    let call = ana.call(request).await.unwrap();
    let (bens, invitation) = ben.invitation().await.unwrap();
    assert!(invitation.sdp_offer.encrypted && invitation.sdp_offer.speech.len() == 1);
    node.wait_for_log(&["sip:marine@", "488 encrypted speech cannot be decrypted"]).await;

    ana.take_floor(call.leg).await.unwrap();
    let ciphertext: Vec<u8> = (0..61).collect();
    ana.send_rtp(
        call.leg,
        &[&[0x80, 96, 0, 1, 0, 0, 0, 0, 0xA, 0xB, 0xC, 0xD], &ciphertext[..]].concat(),
    );
    let heard = ben.heard(bens.leg).await.unwrap();
    assert_eq!((heard.ssrc, heard.payloads), (0x0A0B_0C0D, vec![ciphertext]));
}

#[tokio::test]
async fn gain_is_applied_in_each_direction() {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let (marine, analog) = rig.analog_channel(system.domain).await;
    let _node = rig
        .node(
            system,
            &format!(
                "{marine}gain_to_radios_db = -12\ngain_from_radios_db = -6\n{}",
                system.user_table("ana")
            ),
        )
        .await;
    let ana = system.client("ana").await;
    let call = ana.call(ana.request(Participants::List(vec![radio("marine")]))).await.unwrap();
    let energy = |pcm: &[i16]| pcm.iter().map(|&sample| f64::from(sample).powi(2)).sum::<f64>();
    let gain = |heard: &[i16], said| 10.0 * (energy(heard) / energy(&narrow(said))).log10();

    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    let to_radios = gain(&within("speech", analog.next_burst()).await, Clip::Dispatcher);
    analog.talk(&narrow(Clip::Harbour)).await.unwrap();
    let from_radios = gain(&(&ana, call.leg).next_burst().await, Clip::Harbour);
    assert!(
        (to_radios + 12.0).abs() < 2.0 && (from_radios + 6.0).abs() < 2.0,
        "{to_radios} and {from_radios} dB"
    );
}
