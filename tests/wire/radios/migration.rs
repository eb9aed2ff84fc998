//! A radio that roams between two systems, which learn where it is only by hearing it.

use iwf_tests::{
    sim::{
        repeater::{Repeater, Talk},
        station::Station,
    },
    *,
};
use mcptt_core::{
    LegId, McpttId,
    flow::{Flow, IwfAdHocGroupCallRequest, ReleaseReason},
};

use crate::next_flow;

const VISITOR: &str = "sip:3100101@c.example";

/// The radio's primary system, the one that it visits, and a scripted host that knows the first.
struct Setup {
    primary: Node,
    home: Repeater,
    away: Repeater,
    mc: Station,
    _visited: Node,
    _rig: Rig,
}

impl Setup {
    async fn new() -> Self {
        let rig = Rig::new().await;
        let [mc, b, c] = ["mc.example", "lmr.example", "c.example"].map(|it| rig.system(it));
        let [(city, home), (town, away)] =
            [b, c].map(|it| rig.dmr_table("city", it.domain, 3_100_000));
        let migrant =
            format!("[[user]]\nid = '{}'\nrights = {{ migrate = true }}\n", radio(ENGINE));
        let visitor = format!("[[user]]\nid = '{VISITOR}'\nprimary_id = '{}'\n", radio(ENGINE));
        let primary = rig.node(b, &(mc.peer_table() + &c.peer_table() + &city + &migrant)).await;
        let visited = rig.node(c, &(b.peer_table() + &town + &visitor)).await;
        let (home, away) = (rig.repeater(home, 1).await, rig.repeater(away, 2).await);
        primary.wait_for_metric("iwf_lmr_link_up", 1).await;
        let mc = mc.scripted_peer(b).await;
        Self { primary, home, away, mc, _visited: visited, _rig: rig }
    }

    /// The radio keys at `site`, after which its primary system has it as migrated to `known_as`.
    async fn turn_up(&self, site: &Repeater, known_as: Option<&str>) {
        site.talk(&Talk::group(ENGINE, 9), &ambe(Clip::Engine)[..6]).await.unwrap();
        let path = format!("users/{}", radio(ENGINE));
        let known = async {
            while self.primary.api("GET", &path, "").await.1["migrated_to"].as_str() != known_as {
                pause(20).await;
            }
        };
        within("the primary system to know", known).await;
    }

    fn invite(&self) -> LegId {
        let (ana, group) = (id::<McpttId>("sip:ana@mc.example"), id("sip:adhoc-1@mc.example"));
        let mut request = IwfAdHocGroupCallRequest::new(ana.into(), group, self.mc.offer());
        request.invitee = Some(radio(ENGINE));
        self.mc.open(Flow::Invitation(request))
    }
}

#[tokio::test]
async fn a_radio_that_is_heard_at_home_again_is_called_there_and_can_leave_again() {
    let setup = Setup::new().await;
    setup.turn_up(&setup.away, Some(VISITOR)).await;
    setup.turn_up(&setup.home, None).await;
    setup.mc.response(setup.invite()).await.unwrap().result.unwrap();
    setup.turn_up(&setup.away, Some(VISITOR)).await;
}

#[tokio::test]
async fn the_host_is_told_of_a_radio_that_migrates_in_its_call_and_is_redirected() {
    let setup = Setup::new().await;
    let leg = setup.invite();
    setup.mc.response(leg).await.unwrap().result.unwrap();
    setup.turn_up(&setup.away, Some(VISITOR)).await;
    assert_eq!(setup.mc.ended(leg).await.unwrap(), ReleaseReason::Migration);
    let again = setup.invite();
    assert_eq!(next_flow!(setup.mc, again, Redirection).partner_id, id(VISITOR));
    setup.primary.wait_until_idle().await;
}
