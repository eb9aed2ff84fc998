//! A dispatch system watches and drives a node through the admin API.

use iwf_tests::*;
use mcptt_core::flow::{Participants, ReleaseReason};
use serde_json::{Value, json};

#[tokio::test]
async fn facts_set_by_the_api_move_a_radio_into_a_call_that_the_api_then_releases() {
    let more = "[[user]]\nid = 'sip:3100101@lmr.example'\nname = 'Engine 7'\nattributes = { role = 'fire' }\nlocation = [52.52, 13.4]\n[records]\nfile = 'calls.jsonl'\n";
    let setup = Rig::with_client(more).await;
    let ClientSetup { node, ana, .. } = &setup;
    let preview = async || {
        node.api("GET", "matches?criteria=role%3Dfire,within%3D1km@52.52/13.4", "").await.1
    };
    assert_eq!(preview().await, json!({ "users": ["sip:3100101@lmr.example"] }));
    let call = ana
        .call(ana.request(Participants::Criteria("role=fire,within=1km@52.52/13.4".into())))
        .await
        .unwrap();

    let patch =
        r#"{"attributes": {"role": "fire"}, "location": [52.521, 13.4], "available": true}"#;
    assert_eq!(node.api("PATCH", "users/sip:3100102@lmr.example", patch).await.0, 200);
    node.api("PATCH", "users/sip:3100101@lmr.example", r#"{"attributes": {"role": null}}"#).await;
    assert_eq!(preview().await, json!({ "users": ["sip:3100102@lmr.example"] }));
    ana.take_floor(call.leg).await.unwrap();
    let (_, status) = node.api("GET", "status", "").await;
    let ids = |users: &Value| {
        users.as_array().unwrap().iter().map(|user| user["id"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(
        ids(&status["calls"][0]["participants"]),
        ["sip:3100102@lmr.example", "sip:ana@lmr.example"]
    );
    assert_eq!(status["calls"][0]["talker"]["id"], "sip:ana@lmr.example");
    assert_eq!(status["links"][0]["pool"][0], json!({ "talkgroup": 9001, "call": 1 }));

    // The rest of the file does not matter, nor the secrets that only the node is given.
    node.edit(&format!("'{PASSWORD}'"), "{ env = 'NOT_SET_HERE' }");
    let mut command = std::process::Command::new(binary());
    let table = command.arg("status").arg("--config").arg(&node.config).output().unwrap().stdout;
    let table = String::from_utf8(table).unwrap();
    assert!(
        table.contains("1 of 2 free, 9001 to call 1")
            && table.contains("sip:3100102@lmr.example  joined"),
        "{table}"
    );
    let json: Value =
        serde_json::from_slice(&command.arg("--json").output().unwrap().stdout).unwrap();
    assert_eq!(json["calls"][0]["group"], call.group.as_str());

    assert_eq!(node.api("DELETE", "calls/1", "").await.0, 204);
    assert_eq!(ana.ended(call.leg).await.unwrap(), ReleaseReason::Operator);
    assert_eq!(node.api("DELETE", "calls/1", "").await.0, 404);
    setup.call(7).await.unwrap_err();
    let read = || std::fs::read_to_string(setup.rig.folder().join("calls.jsonl")).unwrap();
    wait_until("two call records", async || read().matches('\n').count() >= 2).await;
    // A third record, which there must not be, gets time to appear.
    pause(300).await;
    let records = read();
    let records: Vec<Value> =
        records.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let [first, second] = &records[..] else { panic!("{records:?}") };
    assert_eq!(
        (&first["version"], &first["reason"], &first["refusal"]),
        (&json!(1), &json!("operator"), &Value::Null)
    );
    assert_eq!(first["joined"][0], json!({ "id": "sip:3100101@lmr.example", "name": "Engine 7" }));
    assert_eq!(
        (ids(&first["joined"]).len(), ids(&first["talkers"])),
        (3, vec![json!("sip:ana@lmr.example")])
    );
    assert_eq!(second["refusal"], "unknown_user");
}

#[tokio::test]
async fn a_migration_set_by_the_api_redirects_an_invitation() {
    let setup = Rig::with_peer("").await;
    let user = "users/sip:3100101@lmr.example";
    assert_eq!(
        setup.node.api("PATCH", user, r#"{"migrated_to": "sip:x@nowhere.example"}"#).await.0,
        400
    );
    assert_eq!(
        setup.node.api("PATCH", user, r#"{"migrated_to": "sip:e7@mc.example"}"#).await.0,
        200
    );
    let leg = setup
        .mc
        .open(mcptt_core::flow::Flow::Invitation(setup.invitation("adhoc-1", radio(ENGINE))));
    let moved = setup.mc.flow(leg, "a redirection", |flow| match flow {
        mcptt_core::flow::Flow::Redirection(notify) => Some(notify.partner_id.clone()),
        _ => None,
    });
    assert_eq!(moved.await.unwrap(), id("sip:e7@mc.example"));
    assert_eq!(
        setup.node.api("PATCH", user, r#"{"migrated_to": null}"#).await.1["migrated_to"],
        Value::Null
    );
    setup.invite(ENGINE).await;
}

#[tokio::test]
async fn a_bad_request_changes_nothing_and_a_change_needs_the_token() {
    let setup = Rig::with_client("").await;
    let (node, ana) = (&setup.node, "users/sip:ana@lmr.example");
    for body in [r#"{"attributes": {"a": "b"}, "location": [91, 0]}"#, r#"{"atributes": {}}"#, "{"]
    {
        assert_eq!(node.api("PATCH", ana, body).await.0, 400, "{body}");
    }
    assert_eq!(node.api("PATCH", "users/sip:nobody@lmr.example", "{}").await.0, 404);
    assert_eq!(node.api("GET", "matches?criteria=a,,", "").await.0, 400);
    for (method, path, due) in [
        ("GET", "matches", 400),
        ("DELETE", "calls/x", 400),
        ("GET", "x", 404),
        ("PUT", "status", 405),
    ] {
        let (status, body) = node.api(method, path, "").await;
        assert!(status == due && body["errors"][0].is_string(), "{path}: {status} {body}");
    }
    for headers in ["", "Authorization: Bearer wrong\r\n"] {
        for request in
            ["POST /api/v1/reload", "DELETE /api/v1/calls/1", &format!("PATCH /api/v1/{ana}")]
        {
            assert_eq!(
                http(node.ops, request, headers, r#"{"attributes": {"a": "b"}}"#).await.unwrap().0,
                401
            );
        }
    }
    assert_eq!(node.api("GET", ana, "").await.1["attributes"], json!({}));
    let (status, body) = http(node.ops, "GET /api/v1/status", "", "").await.unwrap();
    assert_eq!(status, 200);
    assert!(
        [PASSWORD, TOKEN]
            .iter()
            .all(|secret| !body.contains(secret) && !node.log().contains(secret))
    );
}
