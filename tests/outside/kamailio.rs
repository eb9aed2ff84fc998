//! Kamailio between an MC system and two nodes, with the configuration in deploy/, and as an edge
//! proxy.

use std::process::Command;

use iwf_tests::*;
use mcptt_core::flow::{CallType, Participants, Refusal};

use crate::{Daemon, project_file};

/// Runs it with the `kamailio.cfg` in the scenario's folder.
fn start(rig: &Rig) -> Daemon {
    let mut kamailio = Command::new("kamailio");
    kamailio.args(["-DD", "-E", "-f"]).arg(rig.folder().join("kamailio.cfg"));
    Daemon(kamailio.arg("-Y").arg(rig.folder()).spawn().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs kamailio"]
async fn a_call_crosses_it_to_two_nodes_and_one_that_drains_gets_only_emergencies() {
    let rig = Rig::new().await;
    let [mc, city, harbour] =
        ["mc.example", "city.example", "harbour.example"].map(|domain| rig.system(domain));
    let proxy = rig.address();
    let behind_proxy = |system: McSystem| McSystem { sip: proxy, ..system }.peer_table();
    let ((dmr, master), (marine, analog)) =
        (rig.dmr_table("city", city.domain, 3_100_000), rig.analog_channel(harbour.domain).await);
    let host = rig
        .node(
            mc,
            &[
                behind_proxy(city),
                behind_proxy(harbour),
                mc.user_table("ana"),
                mc.user_table("ben"),
            ]
            .concat(),
        )
        .await;
    let nodes = [
        rig.node(city, &(behind_proxy(mc) + &dmr)).await,
        rig.node(harbour, &(behind_proxy(mc) + &marine)).await,
    ];
    for name in ["kamailio.cfg", "dispatcher.list"] {
        let moves = [(5060, proxy), (5070, mc.sip), (5071, city.sip), (5072, harbour.sip)];
        let moved = |text: String, &(port, to): &(u16, std::net::SocketAddr)| {
            text.replace(&format!("127.0.0.1:{port}"), &to.to_string())
        };
        rig.write(
            name,
            moves.iter().fold(
                project_file(&format!("deploy/kamailio/{name}"))
                    .replace("/etc/kamailio", rig.folder().to_str().unwrap()),
                moved,
            ),
        );
    }
    let _kamailio = start(&rig);
    let (repeater, ana) = (rig.repeater(master, 1).await, mc.client("ana").await);
    pause(2000).await;

    let channel = || id("sip:marine@harbour.example");
    let call = ana
        .call(ana.request(Participants::List(vec![id("sip:3100101@city.example"), channel()])))
        .await
        .unwrap();
    host.wait_for_metric("iwf_legs_active", 3).await;
    pause(300).await;
    nodes[1].signal("TERM");
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    repeater.hears(Clip::Dispatcher).await;
    analog.hears(Clip::Dispatcher).await;

    let ben = mc.client("ben").await;
    let refusal =
        ben.call(ben.request(Participants::List(vec![channel()]))).await.unwrap_err().to_string();
    assert!(refusal.contains("503"), "{refusal}");
    assert_eq!(nodes[1].metric("iwf_calls_active").await, 1.0);
    assert!(refusal.contains(&Refusal::ShuttingDown.warning().to_string()), "{refusal}");

    let mut emergency = ben.request(Participants::List(vec![channel()]));
    emergency.options.call_type = CallType::Emergency;
    let emergency = ben.call(emergency).await.unwrap();
    ben.release(&emergency);
    ana.release(&call);
    let [first, mut second] = nodes;
    first.wait_until_idle().await;
    assert!(second.exit().await.success());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs kamailio"]
async fn as_edge_proxy_it_takes_a_peers_password_and_leads_along_its_path_to_a_client() {
    let rig = Rig::new().await;
    let (mc, iwf, proxy) = (rig.system("mc.example"), rig.system("lmr.example"), rig.address());
    let behind_proxy = |system: McSystem| McSystem { sip: proxy, ..system };
    let config = [("{proxy}", proxy), ("{mc}", mc.sip), ("{node}", iwf.sip)].iter().fold(
        project_file("tests/kamailio/edge.cfg").replace("{password}", PASSWORD),
        |text, (name, address)| text.replace(name, &address.to_string()),
    );
    rig.write("kamailio.cfg", config);
    let _kamailio = start(&rig);
    let login = format!("digest_user = 'trunk'\npassword = '{PASSWORD}'\n");
    let nodes = [
        rig.node(mc, &[behind_proxy(iwf).peer_table(), login, mc.user_table("ana")].concat()).await,
        rig.node(iwf, &(behind_proxy(mc).peer_table() + &iwf.user_table("desk"))).await,
    ];
    let (ana, desk) = (mc.client("ana").await, behind_proxy(iwf).client("desk").await);

    for (caller, callee) in [(&ana, "sip:desk@lmr.example"), (&desk, "sip:ana@mc.example")] {
        let call = caller.call(caller.request(Participants::List(vec![id(callee)]))).await.unwrap();
        nodes[0].wait_for_metric("iwf_legs_active", 2).await;
        nodes[1].wait_for_metric("iwf_legs_active", 2).await;
        caller.release(&call);
        nodes[0].wait_until_idle().await;
        nodes[1].wait_until_idle().await;
    }
}
