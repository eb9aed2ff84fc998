//! Prometheus and promtool, with the files in deploy/.

use std::{collections::BTreeSet, fs, process::Command};

use iwf_tests::{sim::repeater::Talk, *};
use serde_json::Value;

use crate::{Daemon, ROOT, output, project_file};

#[test]
#[ignore = "needs promtool"]
fn the_rules_pass_their_unit_tests() {
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts_test.yml"]] {
        output(
            Command::new("promtool")
                .args(arguments)
                .current_dir(format!("{ROOT}/deploy/prometheus")),
        );
    }
}

fn metrics_named_in(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| {
        (word.starts_with("iwf_") || word.starts_with("process_"))
            && !["iwf_", "iwf_gateway", "iwf_speech"].contains(word)
    })
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs prometheus"]
async fn a_live_node_is_scraped_and_has_every_metric_that_is_named() {
    let rig = Rig::new().await;
    let (web, mc) = (rig.address(), rig.system("mc.example"));
    let chips = format!(
        "{}vocoder = 'ambeserver'\nambeservers = ['{}']\n",
        rig.dmr_table("chips", "lmr.example", 1).0,
        rig.address()
    );
    let trigger = "[[trigger]]\nlmr = 'city'\ntalkgroup = 99\ninvite = ['sip:ana@lmr.example']\n";
    let setup = rig
        .into_client_setup(&format!("{}probe_interval = '1s'\n{chips}{trigger}", mc.peer_table()))
        .await;
    let ClientSetup { node, rig, .. } = &setup;
    rig.write("alerts.yml", project_file("deploy/prometheus/alerts.yml"));
    let config = project_file("deploy/prometheus/prometheus.yml")
        .replace("127.0.0.1:9464", &node.ops.to_string());
    rig.write("prometheus.yml", config.replace("15s", "1s"));
    let mut prometheus = Command::new("prometheus");
    prometheus.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--log.level=error",
    ]);
    let _prometheus = Daemon(
        prometheus
            .arg(format!("--web.listen-address={web}"))
            .current_dir(rig.folder())
            .spawn()
            .unwrap(),
    );

    // Some series begin with their first count.
    setup.call(7777).await.unwrap_err();
    let frames = ambe(Clip::Engine);
    setup.repeater.talk(&Talk::group(ENGINE, 55), &frames[..18]).await.unwrap();
    setup.repeater.talk(&Talk::private(ENGINE, ENGINE + 1), &frames[..18]).await.unwrap();
    setup
        .repeater
        .talk(&Talk { no_terminator: true, ..Talk::group(ENGINE, 99) }, &frames)
        .await
        .unwrap();
    node.wait_for_metric("iwf_radio_transmissions_cut_total", 1).await;
    node.wait_for_metric("iwf_radio_transmissions_total", 1).await;

    let page = http(node.ops, "GET /metrics", "", "").await.unwrap().1;
    output(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(fs::File::open(rig.write("page", &page)).unwrap()),
    );
    let query = async |expression: &str| {
        let escaped: String = expression.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let (_, body) = http(web, &format!("GET /api/v1/query?query={escaped}"), "", "")
            .await
            .unwrap_or_default();
        serde_json::from_str::<Value>(&body).unwrap_or_default()["data"]["result"]
            .as_array()
            .cloned()
            .unwrap_or_default()
    };
    within("three scrapes", async {
        while query("count_over_time(iwf_radio_transmissions_total[1m]) >= 3").await.is_empty() {
            pause(200).await;
        }
    })
    .await;

    let scraped = query("{job=\"iwf\"}").await;
    let scraped: BTreeSet<_> =
        scraped.iter().filter_map(|series| series["metric"]["__name__"].as_str()).collect();
    let dashboard = project_file("deploy/grafana/iwf.json");
    let mut texts = vec![
        dashboard.clone(),
        project_file("deploy/prometheus/alerts.yml"),
        project_file("README.md"),
    ];
    texts.extend(
        fs::read_dir(format!("{ROOT}/docs"))
            .unwrap()
            .filter_map(|page| fs::read_to_string(page.unwrap().path()).ok()),
    );
    let named: BTreeSet<_> = texts.iter().flat_map(|text| metrics_named_in(text)).collect();
    let missing = named
        .iter()
        .filter(|name| !scraped.contains(**name) && !scraped.contains(&*format!("{name}_bucket")));
    assert_eq!((missing.collect::<Vec<_>>(), named.len() > 30), (vec![], true));
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    for target in dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let expression = target["expr"].as_str().unwrap().replace("$node", ".+");
        assert!(!query(&expression).await.is_empty(), "{expression} gives nothing");
    }
}
