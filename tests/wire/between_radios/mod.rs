//! Calls from one radio to another, beside MCPTT calls and emergencies.

mod anonymous_emergencies;
mod busy_radios;
mod emergency_calls;
mod log_lines;

use iwf_tests::{
    sim::{
        Tap,
        rfss::{Outcome, Rfss, RfssSettings, UnitTalk},
        station::Station,
    },
    *,
};
use lmr_adapters::RadioId;

/// The unit ID that stands for Ana.
const ANA: u32 = 20_001;
const EMERGENCY_TRIGGER: &str =
    "\n[[trigger]]\nlmr = 'county'\nemergency = true\ninvite = ['sip:ana@lmr.example']\n";

/// A gateway with the client Ana and one RFSS, at which radios 7, 8 and 9 have registered.
struct P25Setup {
    node: Node,
    rfss: Rfss,
    ana: Station,
    _rig: Rig,
}

impl P25Setup {
    /// `more` follows the `[[lmr]]` table, and the RFSS registers for `talkgroups`.
    async fn start(more: &str, talkgroups: &[u32]) -> Self {
        let rig = Rig::new().await;
        let (system, listen) = (rig.system("lmr.example"), rig.address());
        let settings = RfssSettings::new(listen, talkgroups.iter().copied());
        let rfss = Rfss::start(settings, Tap::default()).await.unwrap();
        let mut ana = format!("{}radio_ids = {{ county = {ANA} }}\n", system.user_table("ana"));
        if more.contains("[[group]]") {
            ana += "affiliations = ['sip:fire@lmr.example']\n";
        }
        let node = rig.node(system, &format!("{}{more}{ana}", p25_table(listen, &[&rfss]))).await;
        within("registration", rfss.registered()).await;
        for radio in [7, 8, 9] {
            within("unit registration", rfss.register_unit(radio)).await.unwrap();
        }
        Self { node, rfss, ana: system.client("ana").await, _rig: rig }
    }

    async fn talk(&self, talk: &UnitTalk) -> Outcome {
        self.rfss.talk_to_unit(talk, &imbe(Clip::Engine)).await.unwrap()
    }

    /// Checks that the next speech in any unit-to-unit call is `clip`, from `source` to `radio`.
    async fn radio_hears(&self, radio: u32, source: u32, clip: Clip) {
        let heard = loop {
            let heard = within("speech", self.rfss.next_transmission()).await.unwrap();
            if heard.unit.is_some() {
                break heard;
            }
        };
        assert_eq!((heard.source, heard.unit), (RadioId(source), Some(RadioId(radio))));
        assert_heard(clip, &played(&heard.frames)).await;
    }

    /// Checks that `talk` reaches the radio that it calls.
    async fn crosses(&self, talk: &UnitTalk) {
        assert_eq!(self.talk(talk).await, Outcome::Sent);
        self.radio_hears(talk.to, talk.radio, Clip::Engine).await;
    }
}

fn emergency(from: u32, to: u32) -> UnitTalk {
    let mut talk = UnitTalk::new(from, to);
    talk.emergency = true;
    talk
}
