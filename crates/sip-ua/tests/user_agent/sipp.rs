//! SIPp as the peer, on loopback.

use std::{
    process::Stdio,
    time::{Duration, Instant},
};

use sip_ua::{digest::*, net::*, *};
use tokio::process::{Child, Command};

use crate::{bench::*, loopback::Agent};

const CALLS: usize = 20;

async fn start_sipp(transport: Transport, arguments: &[&str]) -> (Child, Hop) {
    let free = Sockets::bind("127.0.0.1:0".parse().unwrap(), SocketSettings::default()).await;
    let address = free.unwrap().local_addr();
    let child = Command::new("sipp")
        .args([
            "-i",
            "127.0.0.1",
            "-mi",
            "127.0.0.1",
            "-ci",
            "127.0.0.1",
            "-bind_local",
            "-nostdin",
        ])
        .args(["-timeout", "30s", "-timeout_error", "-r", "100", "-m", &CALLS.to_string()])
        .args([
            "-p",
            &address.port().to_string(),
            "-t",
            if transport.is_stream() { "t1" } else { "u1" },
        ])
        .args(arguments)
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    (child, Hop { address, transport })
}

/// SIPp fails if any of its calls does.
async fn serve(agent: &mut Agent, mut sipp: Child, mut react: impl FnMut(&mut Endpoint, Event)) {
    loop {
        tokio::select! {
            status = sipp.wait() => return assert!(status.unwrap().success()),
            event = agent.event() => react(&mut agent.ua, event),
        }
    }
}

#[tokio::test]
#[ignore = "needs sipp"]
async fn sipp_calls_us() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (mut agent, mut ended) = (Agent::new().await, 0);
        let (sipp, _) = start_sipp(transport, &["-sn", "uac", &agent.address.to_string()]).await;
        serve(&mut agent, sipp, |ua, event| match event {
            Event::Invite { session, .. } => {
                ua.answer(Instant::now(), session, Response::new(200).with_content(offer()))
            }
            Event::Ended { cause: SessionEnd::Bye(_), .. } => ended += 1,
            _ => {}
        })
        .await;
        assert_eq!(ended, CALLS);
    }
}

#[tokio::test]
#[ignore = "needs sipp"]
async fn we_call_sipp() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (mut agent, mut answered) = (Agent::new().await, 0);
        let (sipp, hop) = start_sipp(transport, &["-sn", "uas"]).await;
        let dial = |ua: &mut Endpoint| {
            ua.invite(
                Instant::now(),
                Request::new(Method::Invite, uri("sip:s@b.example")).with_content(offer()),
                hop,
            );
        };
        dial(&mut agent.ua);
        serve(&mut agent, sipp, |ua, event| match event {
            Event::Answered { session, .. } => {
                ua.hang_up(Instant::now(), session, Content::new());
                answered += 1;
                if answered < CALLS {
                    dial(ua);
                }
            }
            // It does not listen yet.
            Event::Ended { .. } if answered == 0 => {
                std::thread::sleep(Duration::from_millis(50));
                dial(ua);
            }
            _ => {}
        })
        .await;
        assert_eq!(answered, CALLS);
    }
}

#[tokio::test]
#[ignore = "needs sipp"]
async fn sipp_answers_our_digest_challenge() {
    let (mut agent, mut server, mut verified) =
        (Agent::new().await, Authenticator::new("b.example", [1; 32]), 0);
    let scenario = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/user_agent/register.xml");
    let (sipp, _) =
        start_sipp(Transport::Udp, &["-sf", scenario, &agent.address.to_string()]).await;
    serve(&mut agent, sipp, |ua, event| {
        let (Event::Request(incoming), now) = (event, Instant::now()) else { return };
        let response = match server.verify(now, &incoming.request, |_| Some("secret")) {
            Ok(_) => Response::new(200),
            Err(denial) => server.challenge(now, denial),
        };
        verified += usize::from(response.is_success());
        ua.respond(now, incoming.id, response);
    })
    .await;
    assert_eq!(verified, CALLS);
}
