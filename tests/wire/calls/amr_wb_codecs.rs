//! The operator chooses which AMR-WB codec a node uses, and is told.

use std::{fs, process::Command};

use iwf_tests::*;

async fn converse(key: &str, in_use: &str) {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let (marine, analog) = rig.analog_channel(system.domain).await;
    let node = rig.node(system, &format!("{key}\n{marine}{}", system.user_table("ana"))).await;
    node.wait_for_log(&["AMR-WB", in_use]).await;
    assert_eq!(node.metric(&format!("iwf_amr_wb_codec_info \"{in_use}\"")).await, 1.0);
    assert_eq!(node.api("GET", "status", "").await.1["amr_wb_codec"], in_use);

    let ana = system.client("ana").await;
    let invitees = mcptt_core::flow::Participants::List(vec![radio("marine")]);
    let call = ana.call(ana.request(invitees)).await.unwrap();
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    analog.hears(Clip::Dispatcher).await;
    analog.talk(&narrow(Clip::Harbour)).await.unwrap();
    (&ana, call.leg).hears(Clip::Harbour).await;
}

#[tokio::test]
async fn rust_is_used_when_it_is_asked_for() {
    converse("amr_wb_codec = 'rust'", "rust").await;
}

#[tokio::test]
#[ignore = "needs vo-amrwbenc and opencore-amrwb"]
async fn the_systems_is_used_by_default() {
    converse("", "system").await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_library_that_does_not_load_is_replaced_unless_it_was_demanded() {
    let rig = Rig::new().await;
    rig.write("libvo-amrwbenc.so.0", "not a library");
    let iwf = |command: &str, key: &str| {
        let (config, _) = rig.configure(rig.system("lmr.example"), key);
        let mut iwf = Command::new(binary());
        iwf.args([command, "--log", "info", "--config"]).arg(config);
        iwf.env("LD_LIBRARY_PATH", rig.folder());
        iwf
    };
    let refused = iwf("check", "amr_wb_codec = 'system'").output().unwrap();
    let why = String::from_utf8_lossy(&refused.stderr);
    assert!(!refused.status.success() && why.contains("libvo-amrwbenc.so.0"), "{why}");

    let log = rig.write("log", "");
    let mut run = tokio::process::Command::from(iwf("run", "amr_wb_codec = 'auto'"));
    let _node = run.stderr(fs::File::create(&log).unwrap()).kill_on_drop(true).spawn().unwrap();
    let is_told = |line: &str| line.contains("rust") && line.contains("libvo-amrwbenc.so.0");
    within("the log line", async {
        while !fs::read_to_string(&log).unwrap().lines().any(is_told) {
            pause(20).await;
        }
    })
    .await;
}
