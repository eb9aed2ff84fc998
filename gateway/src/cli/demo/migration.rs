//! Migration during a call by list, over three systems (TS 23.280 10.16.7.3).

use lmr_sim::speech::Clip;
use mcptt_core::flow::{Participants, ReleaseReason};

use super::stage::{Outcome, Stage};

pub(super) async fn run(stage: &mut Stage) -> Outcome {
    let (a, b, c) = (
        stage.node_address("system A", "a.example"),
        stage.node_address("system B", "b.example"),
        stage.node_address("system C", "c.example"),
    );
    let (dmr, master) = stage.dmr(c)?;
    let may_migrate = |name, at| Stage::user(name, at) + "rights = { migrate = true }\n";
    let visitor = |name, at, home: &str| {
        Stage::user(name, at) + &format!("primary_id = 'sip:{name}@{home}'\n")
    };
    stage
        .node(
            a,
            &[b, c],
            &(Stage::user("ana", a)
                + &may_migrate("ben", a)
                + "\n[calls]\nmigration_retry = '1s'\n"),
        )
        .await?;
    stage.node(b, &[a, c], &(may_migrate("cem", b) + &visitor("ben", b, "a.example"))).await?;
    stage.node(c, &[a, b], &(dmr + &visitor("cem", c, "b.example"))).await?;
    let [ana, ben, cem] = [
        stage.client("ana", a).await?,
        stage.client("ben", a).await?,
        stage.client("cem", b).await?,
    ];
    let repeater = stage.repeater(master).await?;

    stage.begin(&["ana", "ben", "cem", "system A", "system B", "system C", "DMR"]);
    stage.narrate("Ana calls Ben, Cem of system B, and a radio of system C.").await;
    let invitees = vec![ben.id().clone(), cem.id().clone(), "sip:3100101@c.example".parse()?];
    let call = ana.call(ana.request(Participants::List(invitees))).await?;

    let mut migrants = Vec::new();
    for (name, client, to, story) in [
        (
            "ben",
            &ben,
            b,
            "Ben migrates to system B. The host is his primary system, and invites his new ID.",
        ),
        (
            "cem",
            &cem,
            c,
            "Cem migrates to system C. The host invites her old ID, and system B redirects it.",
        ),
    ] {
        let (old, _) = client.invitation().await?;
        stage.narrate(story).await;
        client.leave(old.leg, ReleaseReason::Migration);
        client.sign_off().await;
        let migrant = stage.client(name, to).await?;
        let (new, _) = migrant.invitation().await?;
        migrants.push((name, migrant, new.leg));
    }

    stage.narrate("Ana speaks to all three.").await;
    ana.talk(call.leg, &Clip::Dispatcher.wide()).await?;
    for (name, migrant, leg) in &migrants {
        stage.client_hears(name, Clip::Dispatcher, migrant, *leg).await;
    }
    stage.repeater_hears(Clip::Dispatcher, &repeater).await;
    stage.release(&ana, &call).await;
    Ok(())
}
