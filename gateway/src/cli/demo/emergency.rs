//! A radio user raises an emergency, and the gateway hosts the call.

use lmr_adapters::Codec;
use lmr_sim::{repeater::Talk, speech::Clip};

use super::stage::{Outcome, Stage};

const ENGINE: u32 = 3_100_101;

pub(super) async fn run(stage: &mut Stage) -> Outcome {
    let (mc, iwf) =
        (stage.node_address("MC node", "mc.example"), stage.node_address("IWF", "lmr.example"));
    let (dmr, master) = stage.dmr(iwf)?;
    stage
        .node(mc, &[iwf], &(Stage::user("ana", mc) + "attributes = { role = 'dispatcher' }\n"))
        .await?;
    stage
        .node(
            iwf,
            &[mc],
            &(dmr
                + "\n[[trigger]]\nlmr = 'city'\nemergency = true\ncriteria = 'role=dispatcher'\n"),
        )
        .await?;
    let (ana, repeater) = (stage.client("ana", mc).await?, stage.repeater(master).await?);

    stage.begin(&["ana", "MC node", "IWF", "DMR"]);
    stage
        .narrate("A radio's emergency button is pressed. Every dispatcher is alerted, and called.")
        .await;
    repeater.emergency_alarm(ENGINE, 8).await?;
    let (call, _) = ana.invitation().await?;

    stage.narrate("The radio speaks, on the talkgroup that it was on.").await;
    repeater
        .talk(
            &Talk { emergency: true, ..Talk::group(ENGINE, 8) },
            &Stage::frames(Codec::AmbePlus2, Clip::Engine)?,
        )
        .await?;
    stage.client_hears("ana", Clip::Engine, &ana, call.leg).await;

    stage.narrate("Ana answers.").await;
    ana.talk(call.leg, &Clip::Dispatcher.wide()).await?;
    stage.repeater_hears(Clip::Dispatcher, &repeater).await;

    stage.narrate("The radio dials the release code, which ends the alert and the call.").await;
    repeater.call_alert(ENGINE, 9999).await?;
    ana.ended(call.leg).await?;
    Ok(())
}
