//! `iwf call`.

use iwf_tests::{sim::repeater::Talk, *};
use tokio::process::Command;

#[tokio::test]
async fn it_plays_a_wav_records_the_answer_and_says_why_a_call_failed() {
    let scene = Scene::new(
        Lab::new().await,
        &format!("[[user]]\nid = 'sip:ben@lmr.example'\npassword = '{PASSWORD}'\n"),
    )
    .await;
    let (said, heard) = (scene.lab.folder().join("said.wav"), scene.lab.folder().join("heard.wav"));
    let stereo = hound::WavSpec {
        channels: 2,
        sample_rate: 48_000,
        bits_per_sample: 16,
        sample_format: hound::SampleFormat::Int,
    };
    let mut file = hound::WavWriter::create(&said, stereo).unwrap();
    wide(Clip::Dispatcher)
        .iter()
        .flat_map(|&sample| [sample; 6])
        .for_each(|sample| file.write_sample(sample).unwrap());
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
        command.arg(scene.place.sip.to_string()).env("IWF_PASSWORD", PASSWORD).kill_on_drop(true);
        command.arg("--play").arg(&said).arg("--record").arg(&heard).output()
    };
    let radio = async {
        scene.repeater.hears(Clip::Dispatcher).await;
        scene.repeater.talk(&Talk::group(ENGINE, 9001), &ambe(Clip::Engine)).await.unwrap();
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
    assert_heard(Clip::Engine, &samples);
    scene.node.is_left_idle().await;

    let output = call("sip:7@lmr.example").await.unwrap();
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("404"),
        "{output:?}"
    );
}

#[tokio::test]
async fn it_gives_the_cause_of_a_wrong_password_and_of_a_peer_that_never_answers() {
    let lab = Lab::new().await;
    let (place, away) = (lab.place("mc.example"), lab.place("lmr.example"));
    let tables = format!("{}{}[calls]\nanswer_timeout = '22s'\n", away.peer(), place.user("ben"));
    let node = lab.node(place, &tables).await;
    for (password, cause) in [("wrong", "403 unknown user or wrong password"), (PASSWORD, "408")] {
        let mut command = Command::new(binary());
        command.args(["call", "sip:1@lmr.example", "--user", "sip:ben@mc.example", "--server"]);
        command.arg(place.sip.to_string()).env("IWF_PASSWORD", password).kill_on_drop(true);
        let output = command.output().await.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(cause), "{output:?}");
    }
    node.reaches("iwf_calls_active", 0).await;
}
