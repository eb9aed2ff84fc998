//! SIP identities and PSIs that are not MCPTT IDs.

use std::process::Command;

use super::*;

const PUBLIC: &str = "sip:+15550100@ims.example";
const NAMES: &str = "sip_id = 'sip:+15550100@ims.example'\ndigest_user = 'sim-7@ims.example'";

#[tokio::test]
async fn a_client_registers_calls_and_is_called_under_its_sip_identity() {
    let setup = Rig::with_raw_peer(&[(DESK, NAMES)]).await;
    let desk = setup.iwf.raw_sip().await;
    assert_eq!(desk.register(PUBLIC, "desk", &[&desk.contact()]).await.kind(), "403");
    assert_eq!(desk.register(PUBLIC, "sim-7@ims.example", &[&desk.contact()]).await.kind(), "200");

    let _ana = setup.call(DESK).await;
    let invite = desk.next("INVITE").await;
    assert_eq!(invite.field("To"), format!("<{PUBLIC}>"));
    assert!(invite.contains(&format!("<mcpttURI>{DESK}<")), "{invite:?}");
    desk.respond(&invite, 603, &[]).await;

    let accepted = desk.ask(&call_from(PUBLIC)).await;
    assert_response(&accepted, 200, &format!("<mcpttURI>{DESK}<"));

    setup.node.edit("+15550100", "+15550101");
    setup.node.reload().await;
    setup.node.wait_for_log(&["no longer registered", DESK]).await;
}

#[tokio::test]
async fn an_identity_belongs_to_one_user() {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let users =
        [("a", PUBLIC), ("b", PUBLIC), ("c", "sip:d@lmr.example"), ("d", "sip:d@ims.example")];
    let tables =
        users.map(|(name, id)| format!("{}sip_id = '{id}'\n", system.user_table(name))).concat();
    let (config, _) = rig.configure(system, &tables);
    let checked = Command::new(binary()).args(["check", "--config"]).arg(config).output().unwrap();
    let output = String::from_utf8([checked.stdout, checked.stderr].concat()).unwrap();
    assert_eq!(output.matches("user.sip_id").count(), 2, "{output}");
    assert!(
        output.contains("belongs to sip:a@lmr.example") && output.contains("id of another user")
    );
}

#[tokio::test]
async fn a_psi_may_be_a_host_name_alone() {
    let setup = Rig::with_raw_peer(&[("[system]", "psi = 'sip:iwf.lmr.example'")]).await;
    setup.node.edit("sip:iwf@mc.example", "sip:mcptt.mc.example");
    setup.node.reload().await;
    let _ana = setup.call("sip:ben@mc.example").await;
    let invite = setup.mc.next("INVITE").await;
    assert_eq!(invite.uri(), "sip:mcptt.mc.example");
    assert_eq!(invite.field("P-Asserted-Identity"), "<sip:iwf.lmr.example>");
}

#[tokio::test]
async fn an_affiliation_is_for_the_controlling_function_and_an_invitation_for_the_participating() {
    let psis = "participating_psi = 'sip:pf.mc.example'\ncontrolling_psi = 'sip:cf.mc.example'";
    let affiliation = ("sip:ana@", "affiliations = ['sip:fire@mc.example']");
    let setup = Rig::with_raw_peer(&[("[[peer]]", psis), affiliation]).await;
    let _ana = setup.call("sip:ben@mc.example").await;
    assert_eq!(setup.mc.next("PUBLISH").await.uri(), "sip:cf.mc.example");
    assert_eq!(setup.mc.next("INVITE").await.uri(), "sip:pf.mc.example");
}
