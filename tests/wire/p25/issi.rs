//! A P25 system in calls, over ISSI.

use iwf_tests::{
    sim::{
        Tap,
        rfss::{Outcome, Rfss, RfssSettings, Talk},
        station::Station,
    },
    *,
};
use lmr_adapters::{RadioId, Talkgroup};
use mcptt_core::{
    floor::{Body, DenyCause},
    flow::{CallType, Participants},
    media::SpeechCodec,
};

/// The `[[lmr]]` table of `county`, which further keys may follow, and two RFSSs.
async fn two_sites(rig: &Rig) -> (String, [Rfss; 2]) {
    let listen = rig.address();
    let mut second = RfssSettings::new(listen, [7001, 7077]);
    second.name = "03.002.abcde.p25dr".into();
    let start = |settings| async { Rfss::start(settings, Tap::default()).await.unwrap() };
    let sites = [start(RfssSettings::new(listen, [7001, 7077])).await, start(second).await];
    let trigger =
        "\n[[trigger]]\nlmr = 'county'\ntalkgroup = 7077\ninvite = ['sip:ana@lmr.example']\n";
    let table = format!("{trigger}{}", p25_table(listen, &[&sites[0], &sites[1]]));
    (table, sites)
}

async fn registered(sites: &[Rfss]) {
    for site in sites {
        within("registration", site.registered()).await;
    }
}

#[tokio::test]
async fn a_radio_is_really_denied_and_once_granted_reaches_the_other_rfss_and_dmr() {
    let rig = Rig::new().await;
    let (table, sites) = two_sites(&rig).await;
    let setup = Rig::with_peer(&table).await;
    registered(&sites).await;
    let legs = [setup.invite("p25-7").await, setup.invite(ENGINE).await];
    let (talk, frames) = (Talk::group(7, 7001), imbe(Clip::Engine));

    let deny = async {
        setup.mc.send_floor(setup.floor_request().await.0, Body::Deny(DenyCause::FLOOR_TAKEN))
    };
    assert_eq!(tokio::join!(sites[0].talk(&talk, &frames), deny).0.unwrap(), Outcome::Denied);
    assert_eq!(sites[0].talk(&Talk::group(8, 7001), &frames).await.unwrap(), Outcome::Denied);

    let (outcome, (leg, request)) =
        tokio::join!(sites[0].talk(&talk, &frames), setup.arbitrate(100));
    assert_eq!(
        (outcome.unwrap(), leg, request.user),
        (Outcome::Sent, legs[0], Some(radio("p25-7")))
    );
    (&setup.mc, leg).hears(Clip::Engine).await;
    setup.repeater.hears(Clip::Engine).await;
    let relayed = within("speech", sites[1].next_transmission()).await.unwrap();
    assert_eq!((relayed.source, relayed.talkgroup), (RadioId(7), Talkgroup(7001)));
    assert_eq!(
        relayed.frames.into_iter().map(|(_, frame)| frame).take(frames.len()).collect::<Vec<_>>(),
        frames
    );
    setup.release(&legs).await;
}

#[tokio::test]
async fn a_radio_waits_in_the_queue_and_an_emergency_does_not() {
    let rig = Rig::new().await;
    let (system, (table, sites)) = (rig.system("lmr.example"), two_sites(&rig).await);
    let node = rig.node(system, &(table + &system.user_table("ana"))).await;
    registered(&sites).await;
    let ana = system.client("ana").await;
    let call = ana.call(ana.request(Participants::List(vec![radio("p25-7")]))).await.unwrap();
    let (speech, frames) = (wide(Clip::Dispatcher), imbe(Clip::Engine));
    let waiting = async {
        // Ana has the floor once her speech is being converted.
        node.wait_for_metric("iwf_transcoders_active", 1).await;
        pause(400).await;
        sites[0].talk(&Talk::group(7, 7001), &frames).await.unwrap()
    };
    assert_eq!(tokio::join!(ana.talk(call.leg, &speech), waiting).1, Outcome::Sent);
    assert_heard(
        Clip::Dispatcher,
        &played(&within("speech", sites[1].next_transmission()).await.unwrap().frames),
    )
    .await;
    (&ana, call.leg).hears(Clip::Engine).await;

    ana.take_floor(call.leg).await.unwrap();
    let outcome = sites[0]
        .talk(&Talk { emergency: true, no_end: true, ..Talk::group(7, 7001) }, &frames)
        .await;
    assert_eq!(outcome.unwrap(), Outcome::Sent);
    (&ana, call.leg).hears(Clip::Engine).await;
    node.wait_for_log(&["call type changed", "Emergency"]).await;
    node.wait_for_metric("iwf_radio_transmissions_cut_total cause=\"timed_out\"", 1).await;
    ana.take_floor(call.leg).await.unwrap();
}

#[tokio::test]
async fn keying_a_trigger_group_starts_a_call() {
    let rig = Rig::new().await;
    let (system, (table, sites)) = (rig.system("lmr.example"), two_sites(&rig).await);
    let _node = rig.node(system, &(table + &system.user_table("ana"))).await;
    registered(&sites).await;
    let ana = system.client("ana").await;
    let outcome =
        sites[0].talk(&Talk { emergency: true, ..Talk::group(7, 7077) }, &imbe(Clip::Engine)).await;
    assert_eq!(outcome.unwrap(), Outcome::Sent);
    let (call, invitation) = ana.invitation().await.unwrap();
    assert_eq!(
        (invitation.caller.id, invitation.options.call_type),
        (radio("p25-7"), CallType::Emergency)
    );
    (&ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn with_imbe_in_the_sdp_frames_pass_untouched_and_no_vocoder_is_used() {
    let rig = Rig::new().await;
    let (system, (table, sites)) = (rig.system("lmr.example"), two_sites(&rig).await);
    let node = rig
        .node(
            system,
            &format!(
                "{table}vocoder = 'none'\n{}{}",
                system.user_table("ana"),
                system.user_table("ben")
            ),
        )
        .await;
    registered(&sites).await;
    let ben = system.client("ben").await;
    let refusal =
        ben.call(ben.request(Participants::List(vec![radio("p25-7")]))).await.unwrap_err();
    assert!(refusal.to_string().starts_with("488"), "{refusal}");

    let mut settings = system.client_settings("ana");
    settings.codec = SpeechCodec::Imbe;
    let ana = Station::start(settings, Tap::default()).await.unwrap();
    let call = ana.call(ana.request(Participants::List(vec![radio("p25-7")]))).await.unwrap();
    let frames = imbe(Clip::Engine);
    sites[0].talk(&Talk::group(7, 7001), &frames).await.unwrap();
    let sent: Vec<_> = frames.iter().flat_map(|frame| frame.data().unwrap().to_vec()).collect();
    assert_eq!(ana.heard(call.leg).await.unwrap().payloads.concat(), sent);
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    assert_heard(
        Clip::Dispatcher,
        &played(&within("speech", sites[0].next_transmission()).await.unwrap().frames),
    )
    .await;
    assert_eq!(node.metric("iwf_transcoded_frames_total").await, 0.0);
}
