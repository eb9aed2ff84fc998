//! Digest, from clients and towards a peer.

use super::*;

const CHALLENGE: &str = r#"Proxy-Authenticate: Digest realm="carrier", nonce="n", qop="auth""#;

async fn register_mislabelled(desk: &RawSip) -> (SipText, SipText) {
    let challenge = desk.try_register(DESK, &[]).await;
    let proof = challenge.authorization("desk", "REGISTER", "sip:lmr.example");
    let fields = [&desk.contact(), &*format!("{proof}, algorithm=SHA-256")];
    (challenge, desk.try_register(DESK, &fields).await)
}

#[tokio::test]
async fn md5_is_accepted_under_any_name_while_it_is_offered() {
    let setup = Rig::with_raw_peer(&[("[sip]", "digest = ['MD5']")]).await;
    let (desk, mut setting) = (setup.iwf.raw_sip().await, "digest = ['MD5']");
    for (next, offered, status) in [
        ("# digest", &["MD5"][..], "200"),
        ("digest = ['SHA-256']", &["MD5", "SHA-256"], "200"),
        ("", &["SHA-256"], "403"),
    ] {
        let (challenge, response) = register_mislabelled(&desk).await;
        let names = challenge.all("WWW-Authenticate").into_iter();
        let names =
            names.map(|it| it.split_once("algorithm=").unwrap().1.split(',').next().unwrap());
        assert_eq!((&names.collect::<Vec<_>>()[..], response.kind()), (offered, status));
        setup.node.edit(std::mem::replace(&mut setting, next), next);
        setup.node.reload().await;
    }
}

/// Challenges the next request with this method, and checks the proof in its repeat.
async fn challenge(peer: &RawSip, method: &str) {
    peer.respond(&peer.next(method).await, 407, &[CHALLENGE]).await;
    let field = "Proxy-Authorization";
    let proven = peer.find(|text| text.kind() == method && !text.field(field).is_empty()).await;
    let nonces = ["n", proven.digest(field, "nc"), proven.digest(field, "cnonce")];
    let expected =
        md5_digest(["trunk-7", "carrier", "open sesame"], nonces, [method, proven.uri()]);
    assert_eq!(proven.digest(field, "response"), expected);
}

#[tokio::test]
async fn a_peers_challenge_is_answered_in_our_calls_and_in_its_own() {
    let setup =
        Rig::with_raw_peer(&[("[[peer]]", "digest_user = 'trunk-7'\npassword = 'open sesame'")])
            .await;
    let _ana = setup.call("sip:ben@mc.example").await;
    challenge(&setup.mc, "INVITE").await;

    let accepted = setup.mc.ask(&invitation()).await;
    setup.mc.send(&setup.mc.in_dialog(&accepted, "1 ACK", &[])).await;
    challenge(&setup.mc, "UPDATE").await;
}
