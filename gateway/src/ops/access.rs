//! Who may use the admin API.

use std::net::IpAddr;

use axum::{
    extract::{Request, State},
    http::{Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::api::Failure;
use crate::{config::Config, runtime::Control};

pub(super) async fn guard(
    State(control): State<Control>,
    request: Request,
    next: Next,
) -> Response {
    match refusal(&control.config(), &request) {
        Some(refusal) => refusal,
        None => next.run(request).await,
    }
}

/// A change needs the token. So does reading, unless the server listens on loopback.
fn refusal(config: &Config, request: &Request) -> Option<Response> {
    let header = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    let bearer = header(header::AUTHORIZATION).and_then(|value| value.split_once(' '));
    let offered = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer"));
    let token = config.operation.token.as_ref();
    let proven = token.zip(offered).is_some_and(|(token, (_, offered))| token.is(offered.trim()));
    let local = config.operation.listen.is_some_and(|listen| listen.ip().is_loopback())
        && header(header::HOST).is_none_or(names_loopback);
    if proven || (local && request.method() == Method::GET) {
        return None;
    }
    tracing::warn!(method = %request.method(), path = request.uri().path(), "admin request without the token");
    let why = match token {
        Some(_) => "send the token of [ops] as `Authorization: Bearer TOKEN`",
        None => "this needs a token, and [ops] has none; set one",
    };
    Some(
        ([(header::WWW_AUTHENTICATE, "Bearer")], Failure::new(StatusCode::UNAUTHORIZED, why))
            .into_response(),
    )
}

/// Guards against DNS rebinding. A web page elsewhere can point a name of its own at loopback, and so
/// have an operator's browser read the API. The browser then sends that name as Host.
fn names_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}
