//! Accepts HTTP connections, and bounds their number and memory, so that clients which stall cannot
//! use up the file descriptors that calls need.

use std::{collections::VecDeque, time::Duration};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

/// A further connection closes the oldest, so a health probe always gets in.
const MAX_CONNECTIONS: usize = 64;
const MAX_HEAD: usize = 64 * 1024;
/// The pause after `accept` fails, as it does without a free file descriptor.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn serve(listener: TcpListener, router: Router) {
    let mut open = VecDeque::<AbortOnDropHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        open.truncate(MAX_CONNECTIONS - 1);
        let connection = http1::Builder::new()
            .max_buf_size(MAX_HEAD)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
        open.push_front(AbortOnDropHandle::new(tokio::spawn(connection)));
    }
}
