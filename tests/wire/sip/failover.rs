//! A request that a peer's first address fails goes to its backup.

use super::*;

/// Both addresses count as up, because neither has let a probe go unanswered until the next.
async fn start_with_backup(more: &[(&str, &str)]) -> (RawPeerSetup, RawSip, Rig) {
    let rig = Rig::new().await;
    let address = rig.address();
    let keys = format!("backup_address = '{address}'\nprobe_interval = '1h'");
    let setup = Rig::with_raw_peer(&[&[("[[peer]]", keys.as_str())], more].concat()).await;
    let backup = RawSip::bind(address, setup.iwf).await;
    (setup, backup, rig)
}

#[tokio::test]
async fn a_call_goes_there_after_503_or_silence() {
    for status in [Some(503), None] {
        let (setup, backup, _rig) = start_with_backup(&[]).await;
        let _ana = setup.call("sip:ben@mc.example").await;
        let first = setup.mc.next("INVITE").await;
        if let Some(status) = status {
            setup.mc.respond(&first, status, &[]).await;
        }
        assert_eq!(backup.next("INVITE").await.field("Call-ID"), first.field("Call-ID"));
    }
}

#[tokio::test]
async fn so_does_an_affiliation() {
    let affiliation = ("sip:ana@", "affiliations = ['sip:fire@mc.example']");
    let (setup, backup, _rig) = start_with_backup(&[affiliation]).await;
    let _ana = setup.iwf.client("ana").await;
    let first = setup.mc.next("PUBLISH").await;
    setup.mc.respond(&first, 503, &[]).await;
    assert_eq!(backup.next("PUBLISH").await.field("Call-ID"), first.field("Call-ID"));
}
