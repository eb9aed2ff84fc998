//! The status page. It holds no data itself: its script asks the admin API.

use axum::{Router, http::header, routing::get};

/// No inline script, so that even text which did become markup could not run.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; frame-ancestors 'none'; form-action 'none'";

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = [
        ("/", "text/html; charset=utf-8", include_str!("index.html")),
        ("/status.css", "text/css; charset=utf-8", include_str!("status.css")),
        ("/status.js", "text/javascript; charset=utf-8", include_str!("status.js")),
    ];
    files.into_iter().fold(Router::new(), |router, (path, kind, content)| {
        let headers = [(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)];
        router.route(path, get(move || async move { (headers, content) }))
    })
}
