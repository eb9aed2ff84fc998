//! Whoever begins a call in a session is its initiator, and the first joiner is not.

use std::time::{Duration, Instant};

use mcptt_core::flow::ReleaseReason;

use super::*;

#[tokio::test]
async fn an_emergency_in_a_chat_names_its_declarer_and_gets_a_whole_hang_time() {
    let (setup, ben, cem) = group_with("chat = true\n[calls]\nhang_time = '3s'").await;
    join(&setup.ana, CallType::Normal).await.unwrap();
    pause(2000).await;
    let began = Instant::now();
    let call = join(&ben, CallType::Emergency).await.unwrap();
    assert_eq!(cem.invitation().await.unwrap().1.caller.id, *ben.id());
    assert_eq!(ben.ended(call.leg).await.unwrap(), ReleaseReason::HangTime);
    assert!(began.elapsed() >= Duration::from_secs(3), "{:?}", began.elapsed());
}

#[tokio::test]
async fn a_call_into_a_joined_session_keeps_its_type_and_is_released_by_its_caller() {
    let (setup, ben, cem) = group_with("").await;
    let joined = join(&setup.ana, CallType::Normal).await.unwrap();
    let mut request = ben.request(Participants::Prearranged(id(OPS)));
    request.options.call_type = CallType::Broadcast;
    let call = ben.call(request).await.unwrap();
    let (_, invitation) = cem.invitation().await.unwrap();
    assert_eq!(invitation.caller.id, *ben.id());
    assert_eq!(invitation.options.call_type, CallType::Broadcast);
    ben.release(&call);
    assert_eq!(setup.ana.ended(joined.leg).await.unwrap(), ReleaseReason::UserRequested);
}
