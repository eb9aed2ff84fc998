//! A call by criteria across two systems (TS 23.379 10.19.3.2.3 to 10.19.3.2.5).

use lmr_adapters::{Codec, Position};
use lmr_sim::{repeater::Talk, speech::Clip};
use mcptt_core::{
    flow::{Message, Participants},
    location,
};

use super::stage::{Outcome, Stage};

pub(super) async fn run(stage: &mut Stage) -> Outcome {
    let (mc, iwf) =
        (stage.node_address("MC node", "mc.example"), stage.node_address("IWF", "lmr.example"));
    let (dmr, master) = stage.dmr(iwf)?;
    let (ana, ben) = (Stage::user("ana", mc), Stage::user("ben", mc));
    stage
        .node(
            mc,
            &[iwf],
            &format!("{ana}location = [52.52, 13.40]\n{ben}attributes = {{ role = 'fire' }}\n"),
        )
        .await?;
    stage.node(iwf, &[mc], &format!("{dmr}\n[[user]]\nid = 'sip:3100101@lmr.example'\nattributes = {{ role = 'fire' }}\n")).await?;
    let (ana, ben, repeater) = (
        stage.client("ana", mc).await?,
        stage.client("ben", mc).await?,
        stage.repeater(master).await?,
    );
    let ben_moves_to = async |north| {
        ben.tell(Message::Location(location::Position::new(north, 13.40)?)).await.ok()?.ok()
    };
    ben_moves_to(52.525).await.ok_or("a location report failed")?;

    stage.begin(&["ana", "ben", "MC node", "IWF", "DMR"]);
    stage.narrate("Ana calls every fire unit within 2 km. Only Ben is that close.").await;
    let call =
        ana.call(ana.request(Participants::Criteria("role=fire, within=2km".to_owned()))).await?;
    let (bens_call, _) = ben.invitation().await?;

    stage.narrate("Engine 3100101 drives into the area. Its GPS comes with a transmission on its usual talkgroup.").await;
    let position = Some(Position { latitude: 52.515, longitude: 13.39 });
    repeater
        .talk(
            &Talk { position, ..Talk::group(3_100_101, 8) },
            &Stage::frames(Codec::AmbePlus2, Clip::Engine)?[..48],
        )
        .await?;

    stage.narrate("Ana speaks to both.").await;
    ana.talk(call.leg, &Clip::Dispatcher.wide()).await?;
    stage.client_hears("ben", Clip::Dispatcher, &ben, bens_call.leg).await;
    stage.repeater_hears(Clip::Dispatcher, &repeater).await;

    stage.narrate("Ben drives away, and is removed.").await;
    ben_moves_to(52.60).await.ok_or("a location report failed")?;
    ben.ended(bens_call.leg).await?;
    stage.release(&ana, &call).await;
    Ok(())
}
