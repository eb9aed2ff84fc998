//! Modification of participants and of criteria (TS 23.379 10.19.3.2.6, 10.19.3.2.7).

use lmr_sim::speech::Clip;
use mcptt_core::flow::{Modification, Participants};

use super::stage::{Outcome, Stage};

pub(super) async fn run(stage: &mut Stage) -> Outcome {
    let (mc, iwf) =
        (stage.node_address("MC node", "mc.example"), stage.node_address("IWF", "lmr.example"));
    let (dmr, master) = stage.dmr(iwf)?;
    let [ana, ben, cem] = ["ana", "ben", "cem"].map(|name| Stage::user(name, mc));
    let groups = "\n[[preconfigured_group]]\nid = 'sip:phones@mc.example'\ndomains = ['mc.example']\n\
                  \n[[preconfigured_group]]\nid = 'sip:everyone@mc.example'\n";
    stage
        .node(mc, &[iwf], &format!("{ana}{ben}attributes = {{ role = 'police' }}\n{cem}{groups}"))
        .await?;
    stage.node(iwf, &[mc], &format!("{dmr}\n[[user]]\nid = 'sip:3100101@lmr.example'\nattributes = {{ role = 'fire' }}\n")).await?;
    let [ana, ben, cem] = [
        stage.client("ana", mc).await?,
        stage.client("ben", mc).await?,
        stage.client("cem", mc).await?,
    ];
    let repeater = stage.repeater(master).await?;

    stage.begin(&["ana", "ben", "cem", "MC node", "IWF", "DMR"]);
    stage.narrate("Ana calls the police, which is Ben.").await;
    let call = ana.call(ana.request(Participants::Criteria("role=police".to_owned()))).await?;
    let (bens_call, _) = ben.invitation().await?;

    stage.narrate("She adds Cem by hand.").await;
    ana.modify(
        &call,
        Modification::Participants { add: vec![cem.id().clone()], remove: Vec::new() },
    )
    .await??;
    let (cems_call, _) = cem.invitation().await?;

    stage.narrate("She changes the criteria to fire. Ben goes, Cem stays, and a radio comes, which needs other keys.").await;
    ana.modify(&call, Modification::Criteria("role=fire".to_owned())).await??;
    ben.ended(bens_call.leg).await?;

    stage.narrate("Ana speaks.").await;
    ana.talk(call.leg, &Clip::Dispatcher.wide()).await?;
    stage.client_hears("cem", Clip::Dispatcher, &cem, cems_call.leg).await;
    stage.repeater_hears(Clip::Dispatcher, &repeater).await;

    stage.narrate("She removes Cem.").await;
    ana.modify(
        &call,
        Modification::Participants { add: Vec::new(), remove: vec![cem.id().clone()] },
    )
    .await??;
    cem.ended(cems_call.leg).await?;
    stage.release(&ana, &call).await;
    Ok(())
}
