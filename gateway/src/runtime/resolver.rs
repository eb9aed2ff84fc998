//! Looking up the peers' host names (RFC 3263 4.2).
//!
//! Names are looked up ahead of time, so that no call waits for DNS. What does not resolve keeps
//! its earlier addresses, because calls matter most when DNS is down.

use std::{
    hash::{BuildHasher, RandomState},
    net::SocketAddr,
    sync::LazyLock,
    time::Duration,
};

use futures_util::future::join_all;
use hickory_resolver::{
    TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolverConfig},
    net::{NetError, runtime::TokioRuntimeProvider},
    proto::rr::{RData, rdata::SRV},
};
use mcptt_core::Domain;
use sip_ua::Transport;
use tokio::{sync::OnceCell, time::timeout};

use crate::node::iwf1::{PeerAddress, Resolved, Settings};

/// How long one look-up may take.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
/// How long one server may take, so that another can be asked within that time.
const SERVER_TIMEOUT: Duration = Duration::from_secs(1);
/// The most SRV records of one name that are used.
const MAX_SERVERS: usize = 16;

/// The addresses of every name in `settings`, and of the servers that their SRV records name.
pub(super) async fn resolve(settings: &Settings, earlier: &Resolved) -> Resolved {
    let round = Round { settings, earlier, dns: OnceCell::new() };
    let mut lookups = Vec::new();
    for host in settings.peers.iter().flat_map(|peer| &peer.addresses) {
        lookups.push(round.look_up(host));
    }
    join_all(lookups).await.into_iter().flatten().collect()
}

/// One look-up of all names. Its resolver is new, so it sees the system's present settings.
struct Round<'a> {
    settings: &'a Settings,
    earlier: &'a Resolved,
    dns: OnceCell<TokioResolver>,
}

impl Round<'_> {
    async fn look_up(&self, host: &PeerAddress) -> Resolved {
        match host {
            PeerAddress::Address(_) => Resolved::new(),
            PeerAddress::Name(name, port) => {
                [(host.clone(), self.addresses(name, *port).await)].into()
            }
            PeerAddress::Service(name, transport) => {
                self.look_up_service(host, name, *transport).await
            }
        }
    }

    async fn look_up_service(
        &self,
        host: &PeerAddress,
        name: &Domain,
        transport: Transport,
    ) -> Resolved {
        let (service, default_port) = match transport {
            Transport::Udp => (format!("_sip._udp.{name}"), 5060),
            Transport::Tls => (format!("_sips._tcp.{name}"), 5061),
            _ => (format!("_sip._tcp.{name}"), 5060),
        };
        let known = host.addresses(self.earlier);
        let records = timeout(LOOKUP_TIMEOUT, self.records(&service)).await;
        let servers = match records.unwrap_or(Err(NetError::Timeout)) {
            Ok(records) if records.is_empty() => vec![(name.clone(), default_port)],
            Ok(records) => in_order(records, &*DRAW),
            Err(error) => {
                tracing::warn!(%service, %error, "the SRV records cannot be looked up");
                if !known.is_empty() {
                    return [(host.clone(), known)].into();
                }
                vec![(name.clone(), default_port)]
            }
        };
        if servers.is_empty() {
            tracing::warn!(%service, "the SRV records name no server; try another transport");
        }
        let mut lookups = Vec::new();
        for (name, port) in &servers {
            lookups.push(self.addresses(name, *port));
        }
        let found = join_all(lookups).await;
        let mut all = Vec::new();
        for address in found.iter().flatten() {
            if !all.contains(address) {
                all.push(*address);
            }
        }
        let all = if all.is_empty() { known } else { all };
        let servers = servers.into_iter().map(|(name, port)| PeerAddress::Name(name, port));
        servers.zip(found).chain([(host.clone(), all)]).collect()
    }

    /// Empty if DNS says that there are none.
    async fn records(&self, service: &str) -> Result<Vec<SRV>, NetError> {
        let lookup = match self.dns().await?.srv_lookup(service).await {
            Err(error) if error.is_no_records_found() => return Ok(Vec::new()),
            outcome => outcome?,
        };
        let records = lookup.answers().iter().filter_map(|record| match &record.data {
            RData::SRV(server) => Some(server.clone()),
            _ => None,
        });
        Ok(records.collect())
    }

    async fn addresses(&self, name: &Domain, port: u16) -> Vec<SocketAddr> {
        let found = timeout(LOOKUP_TIMEOUT, self.ask_for_addresses(name.as_str(), port)).await;
        let mut addresses = found.ok().flatten().unwrap_or_default();
        addresses.retain(|&address| self.settings.can_reach(address));
        // DNS may rotate its answers, and a peer should not move for that.
        addresses.sort_unstable();
        addresses.dedup();
        if addresses.is_empty() {
            tracing::warn!(%name, "the name does not resolve, or not to the IP version of sip.listen");
            addresses = PeerAddress::Name(name.clone(), port).addresses(self.earlier);
        }
        addresses
    }

    /// The system's own look-up is preferred, because it may have other sources than DNS.
    async fn ask_for_addresses(&self, name: &str, port: u16) -> Option<Vec<SocketAddr>> {
        if self.settings.dns_servers.is_empty() {
            return Some(tokio::net::lookup_host((name, port)).await.ok()?.collect());
        }
        let lookup = self.dns().await.ok()?.lookup_ip(name).await.ok()?;
        Some(lookup.iter().map(|ip| SocketAddr::new(ip, port)).collect())
    }

    async fn dns(&self) -> Result<&TokioResolver, NetError> {
        self.dns.get_or_try_init(|| async { new_resolver(&self.settings.dns_servers) }).await
    }
}

fn new_resolver(servers: &[SocketAddr]) -> Result<TokioResolver, NetError> {
    let name_server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        for connection in &mut server.connections {
            connection.port = address.port();
        }
        server
    };
    let mut builder = match servers {
        [] => TokioResolver::builder_tokio()?,
        _ => TokioResolver::builder_with_config(
            ResolverConfig::from_name_servers(servers.iter().map(name_server).collect()),
            TokioRuntimeProvider::default(),
        ),
    };
    builder.options_mut().timeout = SERVER_TIMEOUT;
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.build()
}

/// The random choice among servers of equal priority, which is made once for the process.
static DRAW: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// The servers by priority, and then at random in proportion to their weights (RFC 2782).
///
/// One `draw` always gives the same order, because the messages about one call are separate requests
/// and must all reach the same server. So the weights decide what share of the nodes uses each
/// server, and not what share of one node's requests.
fn in_order(mut records: Vec<SRV>, draw: &impl BuildHasher) -> Vec<(Domain, u16)> {
    // Each server gets an exponentially distributed number whose rate is its weight. The chance that
    // a server has the smallest number is then proportional to its weight.
    let wait = |server: &SRV| {
        let uniform = draw.hash_one((&server.target, server.port)) as f64 / u64::MAX as f64;
        -uniform.ln() / f64::from(server.weight).max(0.01)
    };
    records.sort_by(|a, b| a.priority.cmp(&b.priority).then(wait(a).total_cmp(&wait(b))));
    // The target "." says that the service is not offered, and is no domain.
    let server = |server: &SRV| {
        Some((server.target.to_ascii().trim_end_matches('.').parse().ok()?, server.port))
    };
    records.iter().filter_map(server).take(MAX_SERVERS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn priority_decides_and_weights_share_out_the_nodes() {
        let records = [(20, 1000, "last."), (10, 75, "big."), (10, 25, "small."), (30, 0, ".")]
            .map(|(priority, weight, name)| {
                SRV::new(priority, weight, 5060, name.parse().unwrap())
            });
        let mut big_is_first = 0;
        for _ in 0..2000 {
            let draw = RandomState::new();
            let order = in_order(records.to_vec(), &draw);
            assert_eq!(order, in_order(records.iter().rev().cloned().collect(), &draw));
            assert_eq!((order.len(), order[2].0.as_str()), (3, "last"));
            big_is_first += usize::from(order[0].0.as_str() == "big");
        }
        // 1,500 are expected, with a standard deviation of 19.
        assert!((1380..1620).contains(&big_is_first), "{big_is_first}");
    }
}
