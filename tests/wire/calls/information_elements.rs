//! Every element of the IWF flows (TS 23.283 10.17.2) crosses two nodes.

use iwf_tests::{
    sim::{
        Tap,
        station::{Answering, Station},
    },
    *,
};
use mcptt_core::{
    flow::{
        AdHocGroupCallResponse, CallType, Flow, Participants, ReleaseReason, ReleaseRequest, User,
    },
    location::Position,
};

#[tokio::test]
async fn request_response_and_release_arrive_whole() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let keys = "\n[[preconfigured_group]]\nid = 'sip:keys@mc.example'\n";
    let nodes = [
        rig.node(
            mc,
            &format!(
                "{}{}aliases = ['sip:chief@mc.example']\n{keys}",
                iwf.peer_table(),
                mc.user_table("ana")
            ),
        )
        .await,
        rig.node(iwf, &(mc.peer_table() + &iwf.user_table("ben"))).await,
    ];
    let mut manual = iwf.client_settings("ben");
    manual.answering = Answering::Ignore;
    let (ana, ben) =
        (mc.client("ana").await, Station::start(manual, Tap::default()).await.unwrap());
    let chief = User { id: ana.id().clone(), functional_alias: Some(id("sip:chief@mc.example")) };
    let berlin = Position::new(52.52, 13.40).unwrap();

    for call_type in [CallType::Emergency, CallType::ImminentPeril, CallType::Broadcast] {
        let mut request = ana.request(Participants::List(vec![ben.id().clone()]));
        request.caller = chief.clone();
        (request.options.call_type, request.options.location, request.options.requested_priority) =
            (call_type, Some(berlin), Some(7));
        let floor = request.sdp_offer.floor.as_mut().unwrap();
        (floor.implicit_request, floor.granted) = (true, true);
        let leg = ana.open(Flow::CallRequest(request));
        let assigned = ana
            .flow(leg, "a return", |flow| {
                if let Flow::RequestReturn(r) = flow { Some(r.group.clone()) } else { None }
            })
            .await
            .unwrap();

        let (bens, invitation) = ben.invitation().await.unwrap();
        assert_eq!(
            (&invitation.caller, &invitation.group, invitation.invitee.as_ref()),
            (&chief, &assigned, Some(ben.id()))
        );
        assert_eq!(invitation.preconfigured_group, Some(id("sip:keys@mc.example")));
        assert_eq!(
            (invitation.options.call_type, invitation.options.requested_priority),
            (call_type, Some(7))
        );
        assert!(invitation.options.location.unwrap().distance_to(berlin) < 3.0);
        ben.send(
            bens.leg,
            Flow::CallResponse(AdHocGroupCallResponse::to(
                &invitation,
                Ok(invitation.sdp_offer.clone()),
            )),
        );

        let response = ana.response(leg).await.unwrap();
        assert_eq!(
            (response.group.as_ref(), response.preconfigured_group),
            (Some(&assigned), invitation.preconfigured_group)
        );
        assert!(
            response
                .result
                .unwrap()
                .floor
                .is_some_and(|floor| floor.granted && floor.ssrc.is_some())
        );

        let release =
            ReleaseRequest::new(Some(chief.clone()), Some(assigned), ReleaseReason::UserRequested);
        ana.send(leg, Flow::ReleaseRequest(release.clone()));
        assert_eq!(
            ben.flow(bens.leg, "a release", |flow| if let Flow::ReleaseRequest(r) = flow {
                Some(r.clone())
            } else {
                None
            })
            .await
            .unwrap(),
            release
        );
    }
    for node in &nodes {
        node.wait_until_idle().await;
    }
}
