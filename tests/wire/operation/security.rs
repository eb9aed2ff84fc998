//! TLS between peers, and the brake on guessing.

use iwf_tests::{
    sim::{Tap, station::Station},
    *,
};
use mcptt_core::flow::{Message, Participants};

#[tokio::test]
async fn peers_prove_their_names_and_a_reload_brings_a_new_certificate() {
    let lab = Lab::new().await;
    let [mc, mc_tls, iwf, iwf_tls] =
        ["mc.example", "mc.example", "lmr.example", "lmr.example"].map(|domain| lab.place(domain));
    let authority = Authority::new(&lab);
    authority.issue(&lab, mc.domain, "other.example");
    authority.issue(&lab, iwf.domain, "other.example");
    let (marine, analog) = lab.analog(iwf.domain).await;
    let secured =
        |own, peer: Place| format!("{}{}transport = 'tls'\n", Authority::table(own), peer.peer());
    let host = lab.node(mc, &(secured(mc_tls, iwf_tls) + &mc.user("ana"))).await;
    let gateway = lab.node(iwf, &(secured(iwf_tls, mc_tls) + &marine)).await;
    let ana = mc.client("ana").await;
    let call = async || ana.call(ana.request(Participants::List(vec![radio("marine")]))).await;

    call().await.unwrap_err();
    host.logs(&["TLS handshake failed", "not valid for name"]).await;
    authority.issue(&lab, iwf.domain, iwf.domain);
    gateway.reload().await;
    // The client's part of a TLS 1.3 handshake ends first, so this fails only when it times out.
    let refused = ana.open(mcptt_core::flow::Flow::CallRequest(
        ana.request(Participants::List(vec![radio("marine")])),
    ));
    gateway.logs(&["TLS handshake failed", "no certificate for the peer"]).await;
    assert_eq!(gateway.metric("iwf_calls_started_total").await, None);
    ana.leave(refused, mcptt_core::flow::ReleaseReason::UserRequested);

    authority.issue(&lab, mc.domain, mc.domain);
    host.reload().await;
    let call = call().await.unwrap();
    authority.issue(&lab, iwf.domain, iwf.domain);
    gateway.reload().await;
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    analog.hears(Clip::Dispatcher).await;
    gateway.signal("TERM");
    pause(200).await;
    gateway.signal("TERM");
    ana.ended(call.leg).await.unwrap();
}

#[tokio::test]
async fn a_peer_that_is_to_use_tls_is_not_heard_without_it() {
    let lab = Lab::new().await;
    let (mc, iwf) = (lab.place("mc.example"), lab.place("lmr.example"));
    Authority::new(&lab).issue(&lab, iwf.domain, iwf.domain);
    let node = lab
        .node(
            iwf,
            &format!("{}{}transport = 'tls'\n", Authority::table(lab.place(iwf.domain)), mc.peer()),
        )
        .await;
    let plain = Station::start(mc.script_settings(iwf), Tap::default()).await.unwrap();
    plain
        .tell(Message::ReleaseNotification(id("sip:adhoc-1@mc.example")))
        .await
        .unwrap()
        .unwrap_err();
    node.reaches("iwf_refusals_total cause=\"unknown_source\"", 1).await;
}

#[tokio::test]
async fn after_five_wrong_passwords_even_the_right_one_must_wait() {
    let lab = Lab::new().await;
    lab.write("ben.secret", format!("{PASSWORD}\r\n"));
    let scene = Scene::new(
        lab,
        "[[user]]\nid = 'sip:ben@lmr.example'\npassword = { file = 'ben.secret' }\n",
    )
    .await;
    scene.place.client("ben").await.sign_off().await;
    for guess in ["1", "2", "3", "4", "5", PASSWORD] {
        let mut settings = scene.place.client_settings("ben");
        settings.password = Some(guess.to_owned());
        Station::start(settings, Tap::default()).await.unwrap_err();
    }
    assert_eq!(scene.node.metric("iwf_refusals_total cause=\"bad_credentials\"").await, Some(5.0));
    assert_eq!(scene.node.metric("iwf_refusals_total cause=\"too_many_guesses\"").await, Some(1.0));
    scene.call(ENGINE).await.expect("a registered client is not held up");
}
