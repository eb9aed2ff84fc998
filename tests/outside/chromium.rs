//! The status page in headless Chromium. With IWF_SCREENSHOT set to a file, it also takes the
//! README's picture.

use std::process::Command;

use iwf_tests::*;
use mcptt_core::flow::{CallType, Participants};

use crate::output;

async fn chromium(setup: &ClientSetup, action: &str) -> String {
    let mut chromium = Command::new("chromium");
    chromium.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--window-size=1100,640",
        "--virtual-time-budget=800",
    ]);
    // It is to reach the node, and nothing else.
    chromium.args([
        "--no-proxy-server",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]);
    chromium.arg(format!("--user-data-dir={}", setup.rig.folder().join("chromium").display()));
    chromium.arg(action).arg(format!("http://{}/", setup.node.ops));
    tokio::task::spawn_blocking(move || output(&mut chromium)).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromium"]
async fn the_page_shows_links_calls_talkers_and_emergencies_and_names_stay_text() {
    let rig = Rig::new().await;
    let ((marine, _analog), mc) =
        (rig.analog_channel("lmr.example").await, rig.system("mc.example"));
    rig.write("roster.csv", "mcptt_id,name\nsip:3100101@lmr.example,Engine 7\nsip:3100102@lmr.example,Ladder 2\nsip:marine@lmr.example,Marine 16\n");
    let more = format!(
        "name = 'Dispatch'\n{marine}{}[roster]\nfile = 'roster.csv'\n[floor]\nt2 = '60s'\n",
        mc.peer_table()
    );
    let setup = rig.into_client_setup(&more).await;
    let ana = &setup.ana;
    setup.call(7).await.unwrap_err();
    ana.release(&setup.call("marine").await.unwrap());
    setup.node.wait_for_metric("iwf_calls_active", 0).await;
    let mut request =
        ana.request(Participants::List(vec![radio(ENGINE), radio(ENGINE + 1), radio("marine")]));
    request.options.call_type = CallType::Emergency;
    let call = ana.call(request).await.unwrap();
    let speech = wide(Clip::Dispatcher).repeat(14);

    let look = async {
        pause(300).await;
        if let Ok(file) = std::env::var("IWF_SCREENSHOT") {
            chromium(&setup, &format!("--screenshot={file}")).await;
        }
        setup.node.edit(
            "[roster]",
            "[[user]]\nid = 'sip:3100102@lmr.example'\nname = '<img src=x>&amp;'\n[roster]",
        );
        setup.node.reload().await;
        chromium(&setup, "--dump-dom").await
    };
    let page = tokio::select! {
        page = look => page,
        _ = ana.talk(call.leg, &speech) => panic!("Chromium is too slow"),
    };
    for shown in [
        "EMERGENCY in call 3, started by Dispatch",
        "<span class=\"tag good\">Dispatch</span>",
        "<span class=\"tag good\">up</span>",
        "9001: call 3",
        "Engine 7",
        "user requested",
        "refused: unknown user",
        "&lt;img src=x&gt;&amp;amp;",
    ] {
        assert!(page.contains(shown), "{shown}: {page}");
    }
    assert!(!page.contains("<img"));
}
