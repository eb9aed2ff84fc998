//! A running node together with its HTTP server.

use std::net::SocketAddr;

use iwf_telemetry::{Metrics, Tap};

use crate::{
    config::Config,
    ops::{self, Ops},
    runtime::{self, Control, Runtime, StartError},
};

/// A running node. Dropping it releases its calls in the background.
#[derive(Debug)]
pub struct Gateway {
    runtime: Runtime,
    ops: Ops,
}

impl Gateway {
    /// Binds every socket, and runs the node's signalling in the current tokio runtime. Speech and
    /// HTTP get threads of their own.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        Self::start_tapped(config, Tap::default()).await
    }

    pub(crate) async fn start_tapped(config: Config, tap: Tap) -> Result<Self, StartError> {
        // Both are bound before any adapter starts, so that a second process with the same
        // configuration fails before it has said anything to a repeater.
        let sip = runtime::bind_sip(&config).await?;
        let http = ops::bind(&config).await?;
        let metrics = Metrics::default();
        let runtime = Runtime::start(config, sip, &metrics, tap).await?;
        let ops = Ops::start(http, metrics, runtime.control())?;
        Ok(Self { runtime, ops })
    }

    pub(crate) fn control(&self) -> Control {
        self.runtime.control()
    }

    /// Refuses new calls, and waits for the running ones to end. Those that outlast
    /// `drain_timeout` or `hurry` are released, as by [`Self::stop`].
    pub async fn drain(self, hurry: impl Future<Output = ()>) {
        self.runtime.drain(hurry).await;
        self.ops.stop().await;
    }

    /// Where SIP is bound, for UDP and TCP.
    pub fn sip_address(&self) -> SocketAddr {
        self.runtime.sip_address()
    }

    /// Releases every call with BYE and terminators, and returns when that is done.
    pub async fn stop(self) {
        self.runtime.stop().await;
        self.ops.stop().await;
    }

    /// Returns only if the node dies.
    pub(crate) async fn failed(&mut self) {
        self.runtime.failed().await;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use lmr_sim::ports::PortBlock;

    use super::*;

    fn get(ops: SocketAddr, path: &str, timeout: Duration) -> Result<String, ureq::Error> {
        let agent = ureq::Agent::config_builder().proxy(None).timeout_global(Some(timeout)).build();
        agent.new_agent().get(format!("http://{ops}{path}")).call()?.body_mut().read_to_string()
    }

    /// Signalling runs on this test's only thread, which a blocking request therefore holds up.
    #[tokio::test]
    async fn a_scrape_needs_no_signalling_thread_but_the_health_probe_does() {
        let ports = PortBlock::reserve(21_000..22_000).unwrap();
        let (sip, ops) = (ports.address(), ports.address());
        let text = format!(
            "[system]\ndomain = 'mc.example'\n[sip]\nlisten = '{sip}'\n[ops]\nlisten = '{ops}'"
        );
        let gateway = Gateway::start(Config::parse(&text, "test", &[]).unwrap()).await.unwrap();
        let (long, short) = (Duration::from_secs(20), Duration::from_millis(500));

        assert!(get(ops, "/metrics", long).unwrap().contains("iwf_calls_active 0"));
        assert!(get(ops, "/healthz", short).is_err());
        let probe = tokio::task::spawn_blocking(move || get(ops, "/healthz", long));
        assert_eq!(probe.await.unwrap().unwrap(), "ok\n");

        gateway.stop().await;
        std::net::TcpListener::bind(ops).expect("a stopped node has given its address up");
    }
}
