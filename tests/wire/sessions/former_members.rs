//! A reload takes a user out of a group.

use mcptt_core::flow::ReleaseReason;

use super::*;

#[tokio::test]
async fn a_former_member_is_removed_from_the_chat_and_cannot_join_again() {
    let members = "members = ['sip:ben@lmr.example', 'sip:cem@lmr.example']";
    let (setup, ben, cem) = group_with(&format!("chat = true\n{members}")).await;
    let call = join(&ben, CallType::Normal).await.unwrap();
    join(&cem, CallType::Normal).await.unwrap();
    setup.node.edit(members, "members = ['sip:cem@lmr.example']");
    setup.node.reload().await;
    assert_eq!(ben.ended(call.leg).await.unwrap(), ReleaseReason::NoLongerEligible);
    let refusal = join(&ben, CallType::Normal).await.unwrap_err().to_string();
    assert!(refusal.contains("116"), "{refusal}");
    assert_eq!(setup.node.participants().await, [cem.id().clone()]);
}
