//! Clients and peers behind a proxy or an SBC.

use super::*;

const DESKS_VIA: &str = "Via: SIP/2.0/UDP 192.0.2.7;branch=z9hG4bKdesk";

fn with_field(invite: &Invite, field: &str) -> Invite {
    invite.with("Max-Forwards", &format!("{field}\r\nMax-Forwards"))
}

#[tokio::test]
async fn a_client_is_invited_along_its_path() {
    let setup = Rig::with_raw_peer(&[]).await;
    let (sender, edge) = (setup.iwf.raw_sip().await, setup.iwf.raw_sip().await);
    let path = format!("<sip:flow-17@{};lr>", edge.address());
    let fields =
        [DESKS_VIA, "Contact: <sip:desk@192.0.2.7>", "Require: path", &format!("Path: {path}")];
    assert_eq!(sender.register(DESK, "desk", &fields).await.field("Path"), path);
    let _ana = setup.call(DESK).await;
    let invite = edge.next("INVITE").await;
    assert_eq!((invite.uri(), invite.field("Route")), ("sip:desk@192.0.2.7", path.as_str()));
}

#[tokio::test]
async fn a_proxy_lends_nobody_the_identity_of_its_client() {
    let setup = Rig::with_raw_peer(&[]).await;
    let edge = setup.iwf.raw_sip().await;
    edge.register(DESK, "desk", &[DESKS_VIA, "Contact: <sip:desk@192.0.2.7>"]).await;
    let anonymous = call_from("sip:anonymous@anonymous.invalid");
    for claim in [
        call_from(DESK),
        with_field(&anonymous, &format!("P-Preferred-Identity: <tel:+15550100>, <{DESK}>")),
        with_field(&anonymous, &format!("P-Asserted-Identity: <{DESK}>")),
    ] {
        for method in ["INVITE", "MESSAGE", "PUBLISH", "SUBSCRIBE"] {
            let request = with_field(&claim.with("INVITE", method), "Event: presence");
            assert_eq!(edge.ask(&request).await.kind(), "401");
            assert_eq!(edge.ask(&with_field(&request, DESKS_VIA)).await.kind(), "401");
        }
    }

    // Nor can a neighbour's guesses lock the client out.
    let neighbour = "Via: SIP/2.0/UDP 192.0.2.8;branch=z9hG4bKother";
    for _ in 0..5 {
        assert_eq!(edge.register(DESK, "guess", &[neighbour]).await.kind(), "403");
    }
    let own = with_field(&call_from(DESK), DESKS_VIA);
    let proof = edge.ask(&own).await.authorization("desk", "INVITE", "sip:iwf@lmr.example");
    assert_eq!(edge.ask(&with_field(&own, &proof)).await.kind(), "200");
}

#[tokio::test]
async fn nor_does_an_sbc_that_hides_who_is_behind_it() {
    let setup = Rig::with_raw_peer(&[]).await;
    let (sbc, ana) = (setup.iwf.raw_sip().await, "sip:ana@lmr.example");
    sbc.register(DESK, "desk", &[&sbc.contact()]).await;
    sbc.register(ana, "ana", &[&sbc.contact()]).await;
    assert_eq!(sbc.ask(&call_from(DESK)).await.kind(), "401");
    sbc.register(ana, "ana", &["Contact: *", "Expires: 0"]).await;
    assert_eq!(sbc.ask(&call_from(DESK)).await.kind(), "200");
}

#[tokio::test]
async fn peers_behind_one_proxy_are_told_apart_by_any_form_of_their_identity() {
    let keys = "other_domains = ['north.example']\ncontrolling_psi = 'sip:cf.core.example'";
    let other = "[[peer]]\ndomain = 'other.example'\naddress = '127.0.0.1:9'";
    let setup = Rig::with_raw_peer(&[("[[peer]]", keys), ("ports =", other)]).await;
    let proxy = RawSip::bind(setup.rig.address(), setup.iwf).await;
    let anonymous = invitation().with("sip:cf@mc.example", "sip:anonymous@anonymous.invalid");
    for (asserted, status) in [
        ("<tel:+15550100>, <sip:cf@mc.example>", "200"),
        ("<tel:+15550100>\r\nP-Asserted-Identity: \"CF, north\" <SIP:cf@MC.example:5060>", "200"),
        ("<sip:cf@north.example>", "200"),
        ("<sip:cf.core.example>", "200"),
        ("<sip:cf@other.example>", "403"),
        ("<tel:+15550100>", "403"),
    ] {
        let invite = with_field(&anonymous, &format!("P-Asserted-Identity: {asserted}"));
        let response = proxy.ask(&invite).await;
        assert_eq!(response.kind(), status, "{asserted}: {response:?}");
        proxy.exchange(proxy.in_dialog(&response, "2 BYE", &[])).await;
    }
}
