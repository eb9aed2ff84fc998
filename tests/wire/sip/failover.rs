//! A request that a peer's first address fails goes to its backup.

use iwf_tests::*;

use super::party::*;

/// Both addresses count as up, because neither has let a probe go unanswered until the next.
async fn site_with_backup(more: &[(&str, &str)]) -> (Site, Party, Lab) {
    let lab = Lab::new().await;
    let address = lab.address();
    let keys = format!("backup_address = '{address}'\nprobe_interval = '1h'");
    let site = Site::new(&[&[("[[peer]]", keys.as_str())], more].concat()).await;
    let backup = Party::at(address, site.place).await;
    (site, backup, lab)
}

#[tokio::test]
async fn a_call_goes_there_after_503_or_silence() {
    for status in [Some(503), None] {
        let (site, backup, _lab) = site_with_backup(&[]).await;
        let _ana = site.call("sip:ben@mc.example").await;
        let first = site.peer.next("INVITE").await;
        if let Some(status) = status {
            site.peer.respond(&first, status, &[]).await;
        }
        assert_eq!(backup.next("INVITE").await.field("Call-ID"), first.field("Call-ID"));
    }
}

#[tokio::test]
async fn so_does_an_affiliation() {
    let affiliation = ("sip:ana@", "affiliations = ['sip:fire@mc.example']");
    let (site, backup, _lab) = site_with_backup(&[affiliation]).await;
    let _ana = site.place.client("ana").await;
    let first = site.peer.next("PUBLISH").await;
    site.peer.respond(&first, 503, &[]).await;
    assert_eq!(backup.next("PUBLISH").await.field("Call-ID"), first.field("Call-ID"));
}
