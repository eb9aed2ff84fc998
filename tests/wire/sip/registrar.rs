//! A user with several contacts.

use super::*;

#[tokio::test]
async fn a_user_is_registered_while_any_contact_is() {
    let setup = Rig::with_raw_peer(&[]).await;
    let (console, handheld) = (setup.iwf.raw_sip().await, setup.iwf.raw_sip().await);
    console.register(DESK, "desk", &[&console.contact()]).await;
    // The address of record is the same, however it is spelled.
    let both =
        handheld.register("sips:%64esk@LMR.example:5061", "desk", &[&handheld.contact()]).await;
    assert_eq!(both.all("Contact").len(), 2, "{both:?}");
    let one = handheld.register(DESK, "desk", &[&handheld.contact(), "Expires: 0"]).await;
    assert!(matches!(one.all("Contact")[..], [it] if it.contains(&console.address().to_string())));

    assert_eq!(handheld.ask(&call_from(DESK)).await.kind(), "401");
    let _ana = setup.call(DESK).await;
    console.next("INVITE").await;
    assert!(!setup.node.log().contains("no longer registered"));

    console.register(DESK, "desk", &[&console.contact(), "Expires: 10"]).await;
    setup.node.wait_for_log(&["no longer registered", DESK]).await;
}

#[tokio::test]
async fn one_users_password_changes_no_other_users_contacts() {
    let setup = Rig::with_raw_peer(&[]).await;
    let ana = setup.iwf.raw_sip().await;
    for identity in [DESK, "sip:nobody@lmr.example", "tel:+15550100"] {
        assert_eq!(ana.register(identity, "ana", &[&ana.contact()]).await.kind(), "403");
    }
}
