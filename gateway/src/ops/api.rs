//! The admin API, under `/api/v1`. A handler asks the signalling task only for the facts, and turns
//! them into text on this thread.

use std::{collections::BTreeMap, time::Instant};

use axum::{
    Json, Router,
    body::{Bytes, to_bytes},
    extract::{Path, Query, State},
    http::{StatusCode, header::CONTENT_TYPE},
    middleware,
    response::{IntoResponse, Response},
    routing::{delete, get, post},
};
use mcptt_core::{CallId, McpttId, location::Position, system::UserChange};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::access;
use crate::{
    node::{Node, report::Status},
    runtime::Control,
};

pub(super) fn routes<S>(control: Control) -> Router<S> {
    Router::new()
        .route("/status", get(status))
        .route("/calls/{id}", delete(release))
        .route("/users/{id}", get(user).patch(change_user))
        .route("/matches", get(matches))
        .route("/reload", post(reload))
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, "the API has no such path"))
        .layer(middleware::map_response(explain))
        .layer(middleware::from_fn_with_state(control.clone(), access::guard))
        .with_state(control)
}

/// An error response: its status, and the lines of its `errors` list.
pub(super) struct Failure(StatusCode, Vec<String>);

impl Failure {
    pub(super) fn new(status: StatusCode, why: impl ToString) -> Self {
        Self(status, vec![why.to_string()])
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "errors": self.1 }))).into_response()
    }
}

/// Turns the errors that axum makes by itself, such as for a malformed path, into a [`Failure`], so
/// that every error of the API is JSON.
async fn explain(response: Response) -> Response {
    let is_json =
        response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if response.status().is_success() || is_json {
        return response;
    }
    let status = response.status();
    let body = to_bytes(response.into_body(), usize::MAX).await.unwrap_or_default();
    let why =
        if body.is_empty() { status.to_string().into() } else { String::from_utf8_lossy(&body) };
    Failure::new(status, why).into_response()
}

fn bad_request(why: impl ToString) -> Failure {
    Failure::new(StatusCode::BAD_REQUEST, why)
}

fn stopped() -> Failure {
    Failure::new(StatusCode::SERVICE_UNAVAILABLE, "the node has stopped")
}

fn mcptt_id(text: &str) -> Result<McpttId, Failure> {
    text.parse().map_err(|error| bad_request(format!("{text:?}: {error}")))
}

async fn status(State(control): State<Control>) -> Result<Json<Status>, Failure> {
    control.ask(|node, _, _| Json(node.status())).await.ok_or_else(stopped)
}

async fn release(
    State(control): State<Control>,
    Path(id): Path<u64>,
) -> Result<StatusCode, Failure> {
    let released = control.ask(move |node, now, ports| node.release(now, ports, CallId(id))).await;
    match released.ok_or_else(stopped)? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(Failure::new(StatusCode::NOT_FOUND, "there is no such call")),
    }
}

async fn reload(State(control): State<Control>) -> Result<Json<Value>, Failure> {
    let warnings = control
        .reload()
        .await
        .map_err(|errors| Failure(StatusCode::UNPROCESSABLE_ENTITY, errors))?;
    Ok(Json(json!({ "warnings": warnings })))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Preview {
    criteria: String,
    caller: Option<String>,
}

async fn matches(
    State(control): State<Control>,
    Query(preview): Query<Preview>,
) -> Result<Json<Value>, Failure> {
    let caller = preview.caller.as_deref().map(mcptt_id).transpose()?;
    let users = control
        .ask(move |node, now, _| node.system().preview(now, &preview.criteria, caller.as_ref()));
    let users =
        users.await.ok_or_else(stopped)?.map_err(|refusal| bad_request(refusal.warning()))?;
    Ok(Json(json!({ "users": users.iter().map(McpttId::as_str).collect::<Vec<_>>() })))
}

fn describe(node: &Node, now: Instant, id: &McpttId) -> Result<Json<Value>, Failure> {
    if !node.has_user(now, id) {
        return Err(Failure::new(StatusCode::NOT_FOUND, "this node has no such user"));
    }
    let user = node.system().user(now, id).unwrap_or_default();
    Ok(Json(json!({
        "id": id.as_str(),
        "available": user.available,
        "attributes": user.attributes,
        "location": user.position.map(|at| [at.latitude(), at.longitude()]),
        "migrated_to": user.migrated_to.as_ref().map(McpttId::as_str),
    })))
}

async fn user(
    State(control): State<Control>,
    Path(id): Path<String>,
) -> Result<Json<Value>, Failure> {
    let id = mcptt_id(&id)?;
    control.ask(move |node, now, _| describe(node, now, &id)).await.ok_or_else(stopped)?
}

/// The body of a PATCH of a user. A field that is left out stays as it is, and `null` removes it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Patch {
    #[serde(default)]
    attributes: BTreeMap<String, Option<String>>,
    location: Option<[f64; 2]>,
    #[serde(default, deserialize_with = "present")]
    migrated_to: Option<Option<String>>,
    available: Option<bool>,
}

/// Tells a field that is `null` from one that is absent, which serde would otherwise treat alike.
fn present<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(value).map(Some)
}

impl Patch {
    fn into_changes(self, control: &Control) -> Result<Vec<UserChange>, Failure> {
        let attributes = self.attributes.into_iter();
        let mut changes: Vec<_> =
            attributes.map(|(name, value)| UserChange::Attribute(name, value)).collect();
        if let Some([north, east]) = self.location {
            let position = Position::new(north, east)
                .ok_or_else(|| bad_request("location: must be degrees north and east"))?;
            changes.push(UserChange::Located(position));
        }
        if let Some(partner_id) = self.migrated_to {
            let partner_id = partner_id.as_deref().map(mcptt_id).transpose()?;
            let config = control.config();
            let mut domains = config
                .system
                .peers
                .iter()
                .flat_map(|peer| peer.other_domains.iter().chain([&peer.domain]));
            if partner_id.as_ref().is_some_and(|id| !domains.any(|domain| id.is_in(domain))) {
                return Err(bad_request("migrated_to: is in no peer's domain"));
            }
            changes.push(UserChange::Migrated(partner_id));
        }
        changes.extend(self.available.map(UserChange::Available));
        Ok(changes)
    }
}

async fn change_user(
    State(control): State<Control>,
    Path(id): Path<String>,
    body: Bytes,
) -> Result<Json<Value>, Failure> {
    let id = mcptt_id(&id)?;
    let changes =
        serde_json::from_slice::<Patch>(&body).map_err(bad_request)?.into_changes(&control)?;
    let changed = control.ask(move |node, now, ports| {
        if node.has_user(now, &id) {
            node.change_users(
                now,
                ports,
                changes.into_iter().map(|change| (id.clone(), change)).collect(),
            );
        }
        describe(node, now, &id)
    });
    changed.await.ok_or_else(stopped)?
}
