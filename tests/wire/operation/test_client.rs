//! `iwf call`.

use iwf_tests::{sim::repeater::Talk, *};
use tokio::process::Command;

#[tokio::test]
async fn it_plays_a_wav_records_the_answer_and_says_why_a_call_failed() {
    let setup = Rig::with_client(&format!(
        "[[user]]\nid = 'sip:ben@lmr.example'\npassword = '{PASSWORD}'\n"
    ))
    .await;
    let (said, heard) = (setup.rig.folder().join("said.wav"), setup.rig.folder().join("heard.wav"));
    let stereo = hound::WavSpec {
        channels: 2,
        sample_rate: 48_000,
        bits_per_sample: 16,
        sample_format: hound::SampleFormat::Int,
    };
    let mut file = hound::WavWriter::create(&said, stereo).unwrap();
    for sample in wide(Clip::Dispatcher).into_iter().flat_map(|sample| [sample; 6]) {
        file.write_sample(sample).unwrap();
    }
    file.finalize().unwrap();
    let call = |invitee: &str| {
        let mut command = Command::new(binary());
        command.args([
            "call",
            invitee,
            "--user",
            "sip:ben@lmr.example",
            "--listen",
            "8s",
            "--server",
        ]);
        command.arg(setup.iwf.sip.to_string()).env("IWF_PASSWORD", PASSWORD).kill_on_drop(true);
        command.arg("--play").arg(&said).arg("--record").arg(&heard).output()
    };
    let radio = async {
        setup.repeater.hears(Clip::Dispatcher).await;
        setup.repeater.talk(&Talk::group(ENGINE, 9001), &ambe(Clip::Engine)).await.unwrap();
    };
    let (output, ()) = tokio::join!(call("sip:3100101@lmr.example"), radio);
    let output = output.unwrap();
    let ladder = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{output:?}");
    for step in ["INVITE", "200 OK", "Floor Granted", "Floor Taken by 3100101", "BYE"] {
        assert!(ladder.contains(step), "{step}: {ladder}");
    }
    let samples: Vec<i16> =
        hound::WavReader::open(&heard).unwrap().into_samples().flatten().collect();
    assert_heard(Clip::Engine, &samples).await;
    setup.node.wait_until_idle().await;

    let output = call("sip:7@lmr.example").await.unwrap();
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("404"),
        "{output:?}"
    );
}

#[tokio::test]
async fn it_gives_the_cause_of_a_wrong_password_and_of_a_peer_that_never_answers() {
    let rig = Rig::new().await;
    let (system, away) = (rig.system("mc.example"), rig.system("lmr.example"));
    let tables = format!(
        "{}{}[calls]\nanswer_timeout = '22s'\n",
        away.peer_table(),
        system.user_table("ben")
    );
    let node = rig.node(system, &tables).await;
    for (password, cause) in [("wrong", "403 unknown user or wrong password"), (PASSWORD, "408")] {
        let mut command = Command::new(binary());
        command.args(["call", "sip:1@lmr.example", "--user", "sip:ben@mc.example", "--server"]);
        command.arg(system.sip.to_string()).env("IWF_PASSWORD", password).kill_on_drop(true);
        let output = command.output().await.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(cause), "{output:?}");
    }
    node.wait_for_metric("iwf_calls_active", 0).await;
}
