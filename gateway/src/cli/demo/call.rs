//! A dispatcher calls radios by list, and each side speaks.

use lmr_adapters::Codec;
use lmr_sim::{
    analog::AnalogChannel,
    repeater::{self, Repeater},
    rfss::{self, Rfss, RfssSettings},
    speech::Clip,
};
use mcptt_core::flow::Participants;

use super::stage::{NodeAddress, Outcome, Stage, decode};

/// The radio systems that need a vocoder.
struct Digital {
    repeater: Repeater,
    rfss: Rfss,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Dispatcher,
    Dmr,
    P25,
    Analog,
}

pub(super) async fn run(stage: &mut Stage) -> Outcome {
    let (mc, iwf) =
        (stage.node_address("MC node", "mc.example"), stage.node_address("IWF", "lmr.example"));
    stage.node(mc, &[iwf], &Stage::user("ana", mc)).await?;
    let (usrp, site) = (stage.address("IWF"), stage.address("analog"));
    let analog = AnalogChannel::bind(site, usrp, stage.tap.clone()).await?;
    let marine = format!(
        "\n[[lmr]]\nname = 'marine'\nkind = 'usrp'\nlisten = '{usrp}'\nremote = '{site}'\nmcptt_id = 'sip:marine-16@lmr.example'\n"
    );
    let mut invitees = vec!["sip:marine-16@lmr.example".parse()?];
    let digital = if cfg!(feature = "soft-vocoder") {
        invitees.extend(["sip:3100101@lmr.example".parse()?, "sip:p25-7@lmr.example".parse()?]);
        Some(start_digital(stage, iwf, mc, &marine).await?)
    } else {
        stage.narrate("This build has no software vocoder, so DMR and P25 are left out. The README says why;\n`--features soft-vocoder` adds them.\n").await;
        stage.node(iwf, &[mc], &marine).await?;
        None
    };
    let ana = stage.client("ana", mc).await?;

    let columns = ["ana", "MC node", "IWF", "analog", "DMR", "P25"];
    stage.begin(&columns[..if digital.is_some() { 6 } else { 4 }]);
    stage.narrate("Ana, a dispatcher, calls the radios.").await;
    let call = ana.call(ana.request(Participants::List(invitees))).await?;

    for side in [Side::Dispatcher, Side::Dmr, Side::P25, Side::Analog] {
        let clip = match (side, &digital) {
            (Side::Dispatcher, _) => {
                stage.narrate("Ana speaks.").await;
                ana.talk(call.leg, &Clip::Dispatcher.wide()).await?;
                Clip::Dispatcher
            }
            (Side::Dmr, Some(Digital { repeater, .. })) => {
                stage.narrate("The DMR radio answers. It talks at once, and the gateway asks for the floor.").await;
                repeater
                    .talk(
                        &repeater::Talk::group(3_100_101, 9001),
                        &Stage::frames(Codec::AmbePlus2, Clip::Engine)?,
                    )
                    .await?;
                Clip::Engine
            }
            (Side::P25, Some(Digital { rfss, .. })) => {
                stage.narrate("The P25 radio asks for the floor, and speaks.").await;
                rfss.talk(&rfss::Talk::group(7, 7001), &Stage::frames(Codec::Imbe, Clip::Engine)?)
                    .await?;
                Clip::Engine
            }
            (Side::Analog, _) => {
                stage.narrate("The analog channel speaks.").await;
                analog.talk(&Clip::Harbour.narrow()).await?;
                Clip::Harbour
            }
            (Side::Dmr | Side::P25, None) => continue,
        };
        // Everyone but the talker must have heard the clip.
        if side != Side::Dispatcher {
            stage.client_hears("ana", clip, &ana, call.leg).await;
        }
        if side != Side::Analog {
            stage
                .hear("analog", clip, async { Some(analog.next_transmission().await?.samples) })
                .await;
        }
        if let Some(Digital { repeater, .. }) = digital.as_ref().filter(|_| side != Side::Dmr) {
            stage.repeater_hears(clip, repeater).await;
        }
        if let Some(Digital { rfss, .. }) = digital.as_ref().filter(|_| side != Side::P25) {
            stage.hear("P25", clip, async { decode(rfss.next_transmission().await?.frames) }).await;
        }
    }
    stage.release(&ana, &call).await;
    Ok(())
}

/// Starts the gateway with DMR and P25 beside the analog channel, whose table is `marine`.
async fn start_digital(
    stage: &mut Stage,
    iwf: NodeAddress,
    mc: NodeAddress,
    marine: &str,
) -> Outcome<Digital> {
    let (dmr, master) = stage.dmr(iwf)?;
    let issi = stage.address("IWF");
    let rfss = Rfss::start(RfssSettings::new(issi, [7001]), stage.tap.clone()).await?;
    // The simulated RFSS lets the system choose its ports, so they are not known here.
    stage.ladder().assign_other_ports("P25");
    let p25 = format!(
        "\n[[lmr]]\nname = 'county'\nkind = 'p25-issi'\nlisten = '{issi}'\nrtp_ports = {:?}\n\
         wacn = 0xABCDE\nsystem = 0x002\nrfss = 0x01\ntalkgroup_pool = [7001]\nvocoder = 'software'\n\
         rfss_peers = [{{ name = '02.002.abcde.p25dr', address = '{}' }}]\n\
         radios = {{ first = 1, last = 9999, mcptt_id = 'sip:p25-{{id}}@lmr.example' }}\n",
        stage.ports("IWF", 4),
        rfss.local_addr(),
    );
    stage.node(iwf, &[mc], &[marine, &dmr, &p25].concat()).await?;
    let repeater = stage.repeater(master).await?;
    tokio::time::timeout(std::time::Duration::from_secs(10), rfss.registered()).await?;
    Ok(Digital { repeater, rfss })
}
