//! SIPp in every role. Each scenario checks the headers and bodies that it is sent.

use std::{net::SocketAddr, path::Path, process::Stdio};

use iwf_tests::{sim::repeater::Repeater, *};
use mcptt_core::flow::{CallType, Participants};
use tokio::process::Command;

const TRANSPORTS: [(&str, &str); 2] = [("udp", "u1"), ("tcp", "t1")];

struct Setup {
    node: Node,
    iwf: McSystem,
    mc: McSystem,
    _repeater: Repeater,
    rig: Rig,
}

async fn start(transport: &str, more: &str) -> Setup {
    let rig = Rig::new().await;
    let (iwf, mc) = (rig.system("lmr.example"), rig.system("mc.example"));
    let (city, master) = rig.dmr_table("city", iwf.domain, 3_100_000);
    let node = rig
        .node(
            iwf,
            &format!(
                "{}transport = '{transport}'\n{}{city}{more}",
                mc.peer_table(),
                iwf.user_table("ana")
            ),
        )
        .await;
    let repeater = rig.repeater(master, 1).await;
    node.wait_for_metric("iwf_lmr_link_up", 1).await;
    Setup { node, iwf, mc, _repeater: repeater, rig }
}

impl Setup {
    /// Runs a scenario `calls` times, and gives the messages that SIPp saw.
    async fn sipp(&self, scenario: &str, mode: &str, listen: SocketAddr, calls: u32) -> String {
        let log = self.rig.folder().join(format!("{scenario}.log"));
        let ([media, floor], control) = (self.rig.ports(8), self.rig.address().port());
        let arguments = format!(
            "{} -t {mode} -m {calls} -p {} -mp {media} -cp {control} -i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -bind_local \
             -key floor_port {floor} -au ana -ap {PASSWORD} -timeout 20s -timeout_error -nostdin -trace_msg",
            self.iwf.sip,
            listen.port(),
        );
        let mut sipp = Command::new("sipp");
        sipp.args(arguments.split(' ')).arg("-message_file").arg(&log);
        sipp.arg("-sf")
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("sipp/{scenario}.xml")));
        let output = sipp
            .current_dir(self.rig.folder())
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .output()
            .await
            .expect("sipp runs");
        let messages = std::fs::read_to_string(log).unwrap_or_default();
        assert!(
            output.status.success(),
            "{scenario} {mode}: {}\n{messages}",
            String::from_utf8_lossy(&output.stderr)
        );
        messages
    }
}

#[tokio::test]
#[ignore = "needs SIPp"]
async fn as_host_it_sets_up_changes_and_releases_calls() {
    for (transport, mode) in TRANSPORTS {
        let setup = start(transport, "").await;
        let messages = setup.sipp("host", mode, setup.mc.sip, 9).await;
        assert_eq!(messages.matches("<mcptt-called-party-id").count(), 9);
        setup.node.wait_until_idle().await;
    }
}

#[tokio::test]
#[ignore = "needs SIPp"]
async fn as_client_it_registers_and_calls() {
    for (transport, mode) in TRANSPORTS {
        let setup = start(transport, "").await;
        setup.sipp("client", mode, setup.rig.address(), 1).await;
        setup.node.wait_for_metric("iwf_calls_ended_total reason=\"user_requested\"", 1).await;
        setup.node.wait_until_idle().await;
    }
}

/// On UDP the INVITE is too large, so it tries TCP first, and falls back.
#[tokio::test]
#[ignore = "needs SIPp"]
async fn as_invitee_it_is_called_and_released() {
    for (transport, mode) in TRANSPORTS {
        let setup = start(transport, "").await;
        let ana = setup.iwf.client("ana").await;
        let call = async {
            pause(1000).await;
            let mut request = ana.request(Participants::List(vec![id("sip:ben@mc.example")]));
            request.options.call_type = CallType::Emergency;
            ana.release(&ana.call(request).await.unwrap());
        };
        tokio::join!(setup.sipp("invitee", mode, setup.mc.sip, 1), call);
        setup.node.wait_until_idle().await;
    }
}

#[tokio::test]
#[ignore = "needs SIPp"]
async fn the_200_is_repeated_until_the_ack_comes() {
    let setup = start("udp", "").await;
    let messages = setup.sipp("late_ack", "u1", setup.mc.sip, 1).await;
    // At once, after T1, and after 2 T1 more.
    assert_eq!(messages.matches("refresher=uas").count(), 3, "{messages}");
    setup.node.wait_until_idle().await;
}

#[tokio::test]
#[ignore = "needs SIPp"]
async fn a_cancelled_invitation_gets_487_and_leaves_nothing() {
    for (transport, mode) in TRANSPORTS {
        let setup = start(transport, "confirm = 'call-alert'\n").await;
        setup.sipp("cancel", mode, setup.mc.sip, 1).await;
        setup.node.wait_until_idle().await;
    }
}

#[tokio::test]
#[ignore = "needs SIPp"]
async fn a_reliable_183_is_repeated_until_its_prack_comes() {
    let setup = start("udp", "confirm = 'call-alert'\n").await;
    setup.node.edit("transport =", "may_originate = true\ntransport =");
    setup.node.reload().await;
    let messages = setup.sipp("reliable", "u1", setup.mc.sip, 1).await;
    // At once and after T1. The next was due half a second after the PRACK.
    assert_eq!(messages.matches("RSeq:").count(), 2, "{messages}");
    setup.node.wait_until_idle().await;
}

#[tokio::test]
#[ignore = "needs SIPp"]
async fn as_host_it_gets_a_userlist() {
    let setup =
        start("udp", "[[user]]\nid = 'sip:3100101@lmr.example'\nattributes = { role = 'fire' }\n")
            .await;
    let ask = async {
        pause(1000).await;
        setup.sipp("get_userlist", "u1", setup.rig.address(), 1).await
    };
    tokio::join!(setup.sipp("userlist", "u1", setup.mc.sip, 1), ask);
    setup.node.wait_for_metric("iwf_criteria_watched", 1).await;
}
