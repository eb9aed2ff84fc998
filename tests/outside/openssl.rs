//! OpenSSL as a peer over TLS.

use std::process::Stdio;

use iwf_tests::*;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::Command,
};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs openssl"]
async fn only_the_peers_certificate_gets_an_answer() {
    let rig = Rig::new().await;
    let (mc, tls) = (rig.system("mc.example"), rig.system("lmr.example"));
    CertificateAuthority::new(&rig).issue(&rig, "forged", mc.domain);
    let authority = CertificateAuthority::new(&rig);
    for domain in [mc.domain, tls.domain] {
        authority.issue(&rig, domain, domain);
    }
    let _node = rig
        .node(
            rig.system(tls.domain),
            &format!("{}{}transport = 'tls'\n", CertificateAuthority::table(tls), mc.peer_table()),
        )
        .await;
    let options = "OPTIONS sip:iwf@lmr.example SIP/2.0\r\nVia: SIP/2.0/TLS 127.0.0.1;branch=z9hG4bKn\r\nMax-Forwards: 70\r\n\
        From: <sip:cf@mc.example>;tag=1\r\nTo: <sip:iwf@lmr.example>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n";
    for (n, (arguments, expected)) in [
        ("-tls1_3 -cert mc.example.pem -key mc.example.key", Some("SIP/2.0 200 OK")),
        ("-tls1_2 -cert mc.example.pem -key mc.example.key", Some("SIP/2.0 200 OK")),
        ("-cert lmr.example.pem -key lmr.example.key", None),
        ("-cert forged.pem -key forged.key", None),
        ("-tls1_3", None),
    ]
    .into_iter()
    .enumerate()
    {
        let mut client = Command::new("openssl")
            .args(
                "s_client -quiet -CAfile ca.pem -verify_return_error -verify_hostname lmr.example"
                    .split(' '),
            )
            .args(arguments.split(' '))
            .args(["-connect", &tls.sip.to_string()])
            .current_dir(rig.folder())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let request = options
            .replace("z9hG4bKn", &format!("z9hG4bK{n}"))
            .replace("ID: 1", &format!("ID: {n}"));
        _ = client.stdin.as_mut().unwrap().write_all(request.as_bytes()).await;
        let mut lines = BufReader::new(client.stdout.take().unwrap()).lines();
        assert_eq!(
            within("OpenSSL", lines.next_line()).await.unwrap().as_deref(),
            expected,
            "{arguments}"
        );
    }
}
