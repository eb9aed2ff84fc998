//! Waiting in real time.

use std::{io, time::Duration};

/// How long a test waits for anything that should happen. Only a failing test waits this long, so
/// it can be generous enough for a busy machine.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(20);

/// Waits for `future`, and fails after [`WAIT_TIMEOUT`]. `what` names it in that failure.
pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(WAIT_TIMEOUT, future)
        .await
        .unwrap_or_else(|_| panic!("timed out waiting for {what}"))
}

/// Asks `holds` again and again until it is true, and fails after [`WAIT_TIMEOUT`].
pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !holds().await {
            pause(20).await;
        }
    };
    within(what, poll).await;
}

/// Calls `bind` again while its address is in use, and fails on any other error.
///
/// A socket that was just closed can live on for a moment: a process that another test is starting
/// has a copy of every descriptor until its `exec`. That includes the sockets with which a new rig
/// has tried its ports.
pub(crate) async fn bind_when_free<T>(bind: impl AsyncFn() -> io::Result<T>) -> T {
    let retry = async {
        loop {
            match bind().await {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => pause(20).await,
                outcome => return outcome.unwrap(),
            }
        }
    };
    within("a free address", retry).await
}

/// Lets this many milliseconds pass. To wait for a node, use [`wait_until`] or a method of
/// [`Node`](crate::Node): on a busy machine no fixed time is enough.
pub async fn pause(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}
