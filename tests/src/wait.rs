//! Waiting in real time.

use std::time::Duration;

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

/// Lets this many milliseconds pass. To wait for a node, use [`wait_until`] or a method of
/// [`Node`](crate::Node): on a busy machine no fixed time is enough.
pub async fn pause(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}
