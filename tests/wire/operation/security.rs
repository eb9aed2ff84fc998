//! TLS between peers, and the limit on wrong passwords.

use iwf_tests::{
    sim::{Tap, station::Station},
    *,
};
use mcptt_core::flow::{Message, Participants};

#[tokio::test]
async fn peers_prove_their_names_and_a_reload_brings_a_new_certificate() {
    let rig = Rig::new().await;
    let [mc, mc_tls, iwf, iwf_tls] =
        ["mc.example", "mc.example", "lmr.example", "lmr.example"].map(|domain| rig.system(domain));
    let authority = CertificateAuthority::new(&rig);
    authority.issue(&rig, mc.domain, "other.example");
    authority.issue(&rig, iwf.domain, "other.example");
    let (marine, analog) = rig.analog_channel(iwf.domain).await;
    let secured = |own, peer: McSystem| {
        format!("{}{}transport = 'tls'\n", CertificateAuthority::table(own), peer.peer_table())
    };
    let host = rig.node(mc, &(secured(mc_tls, iwf_tls) + &mc.user_table("ana"))).await;
    let gateway = rig.node(iwf, &(secured(iwf_tls, mc_tls) + &marine)).await;
    let ana = mc.client("ana").await;
    let call = async || ana.call(ana.request(Participants::List(vec![radio("marine")]))).await;

    call().await.unwrap_err();
    host.wait_for_log(&["TLS handshake failed", "not valid for name"]).await;
    authority.issue(&rig, iwf.domain, iwf.domain);
    gateway.reload().await;
    // The client's part of a TLS 1.3 handshake ends first, so this fails only when it times out.
    let refused = ana.open(mcptt_core::flow::Flow::CallRequest(
        ana.request(Participants::List(vec![radio("marine")])),
    ));
    gateway.wait_for_log(&["TLS handshake failed", "no certificate for the peer"]).await;
    assert!(!gateway.has_metric("iwf_calls_started_total").await);
    ana.leave(refused, mcptt_core::flow::ReleaseReason::UserRequested);

    authority.issue(&rig, mc.domain, mc.domain);
    host.reload().await;
    let call = call().await.unwrap();
    assert!(gateway.metric("iwf_calls_started_total").await >= 1.0);
    authority.issue(&rig, iwf.domain, iwf.domain);
    gateway.reload().await;
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    analog.hears(Clip::Dispatcher).await;
    gateway.signal("TERM");
    // Two signals that are pending at once count as one.
    gateway.wait_for_log(&["draining"]).await;
    gateway.signal("TERM");
    ana.ended(call.leg).await.unwrap();
}

#[tokio::test]
async fn a_peer_that_is_to_use_tls_is_not_heard_without_it() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    CertificateAuthority::new(&rig).issue(&rig, iwf.domain, iwf.domain);
    let node = rig
        .node(
            iwf,
            &format!(
                "{}{}transport = 'tls'\n",
                CertificateAuthority::table(rig.system(iwf.domain)),
                mc.peer_table()
            ),
        )
        .await;
    let plain = mc.scripted_peer(iwf).await;
    plain
        .tell(Message::ReleaseNotification(id("sip:adhoc-1@mc.example")))
        .await
        .unwrap()
        .unwrap_err();
    node.wait_for_metric("iwf_refusals_total cause=\"unknown_source\"", 1).await;
}

#[tokio::test]
async fn after_five_wrong_passwords_even_the_right_one_must_wait() {
    let rig = Rig::new().await;
    rig.write("ben.secret", format!("{PASSWORD}\r\n"));
    let setup = rig
        .into_client_setup(
            "[[user]]\nid = 'sip:ben@lmr.example'\npassword = { file = 'ben.secret' }\n",
        )
        .await;
    setup.iwf.client("ben").await.sign_off().await;
    for guess in ["1", "2", "3", "4", "5", PASSWORD] {
        let mut settings = setup.iwf.client_settings("ben");
        settings.password = Some(guess.to_owned());
        Station::start(settings, Tap::default()).await.unwrap_err();
    }
    assert_eq!(setup.node.metric("iwf_refusals_total cause=\"bad_credentials\"").await, 5.0);
    assert_eq!(setup.node.metric("iwf_refusals_total cause=\"too_many_guesses\"").await, 1.0);
    setup.call(ENGINE).await.expect("a registered client is not held up");
}
