//! A hold lasts only as long as the other party asks for it (RFC 6337 5.1 and 5.3).

use iwf_tests::{raw::*, *};

fn direction(message: &str) -> &str {
    let named =
        ["a=sendonly", "a=recvonly", "a=inactive"].into_iter().find(|it| message.contains(it));
    named.unwrap_or("a=sendrecv")
}

#[tokio::test]
async fn a_re_invite_without_sdp_can_resume_the_call() {
    let setup = Rig::with_raw_peer(&[]).await;
    let mut leg = setup.leg().await;
    leg.join(&leg.sdp()).await;
    for (hold, answer) in [("a=sendonly", "a=recvonly"), ("a=inactive", "a=inactive")] {
        assert_eq!(direction(&leg.offer(&leg.sdp_with("a=ptime:20", hold)).await), answer);
        let offer = leg.invite("", "").await;
        assert_response(&offer, 200, "RTP/AVP 99 96 0 8\r\n");
        assert_eq!(direction(&offer), "a=sendrecv");
        leg.ack(&leg.sdp()).await;
        assert!(leg.hear_channel(&setup.analog).await.len() >= 50);
    }
}

#[tokio::test]
async fn an_unchanged_offer_gets_an_answer_and_not_the_last_offer() {
    let setup = Rig::with_raw_peer(&[]).await;
    let mut leg = setup.leg().await;
    let held = leg.sdp_with("a=ptime:20", "a=sendonly");
    leg.join(&held).await;
    let first = leg.remote_sdp.line("o=").to_owned();
    assert_eq!(leg.offer(&held).await.line("o="), first, "nothing has changed");
    leg.invite("", "").await;
    leg.ack(&held).await;
    let answer = leg.offer(&held).await;
    assert_eq!(direction(&answer), "a=recvonly");
    assert_ne!(answer.line("o="), first);
}
