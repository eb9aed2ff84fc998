//! Looking up the peers' host names.

use std::time::Duration;

use futures_util::future::join_all;

use crate::iwf1::{Host, Resolved, Settings};

const PATIENCE: Duration = Duration::from_secs(3);

/// A name that does not resolve keeps its `earlier` addresses: calls matter most when DNS is down.
pub(super) async fn resolve(settings: &Settings, earlier: &Resolved) -> Resolved {
    let look_up = async |host: &Host| {
        let Host::Name(name, port) = host else { return None };
        let found =
            tokio::time::timeout(PATIENCE, tokio::net::lookup_host((name.as_str(), *port))).await;
        let mut addresses: Vec<_> = found
            .into_iter()
            .flatten()
            .flatten()
            .filter(|&address| settings.can_reach(address))
            .collect();
        // DNS may rotate its answers, and a peer should not move for that.
        addresses.sort_unstable();
        addresses.dedup();
        if addresses.is_empty() {
            tracing::warn!(%name, "the name does not resolve, or not to the IP version of sip.listen");
            addresses = host.addresses(earlier);
        }
        Some((host.clone(), addresses))
    };
    let mut lookups = Vec::new();
    for host in settings.peers.iter().flat_map(|peer| &peer.hosts) {
        lookups.push(look_up(host));
    }
    join_all(lookups).await.into_iter().flatten().collect()
}
