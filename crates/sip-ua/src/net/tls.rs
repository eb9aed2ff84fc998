//! TLS (RFC 3261 26.2.1). Peers prove their names with certificates, in both directions. Anyone
//! else may connect without one, and is left to digest authentication.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::verify_server_name,
    crypto::ring,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier},
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

/// Why some files make no [`Tls`]. It never quotes them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    /// The certificate chain is wrong.
    #[error("holds no certificate in PEM format")]
    Certificate,
    /// The key is wrong.
    #[error("holds no unencrypted PEM key that belongs to the certificate")]
    Key,
    /// The authorities are wrong.
    #[error("holds no certificate of an authority in PEM format")]
    Authorities,
}

/// Our certificate, whom we trust, and the names that peers must prove.
#[derive(Clone)]
pub struct Tls {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    authorities: Vec<CertificateDer<'static>>,
    peers: Vec<(SocketAddr, ServerName<'static>)>,
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tls").field("peers", &self.peers).finish_non_exhaustive()
    }
}

fn certificates(pem: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let all: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
    (!all.is_empty()).then_some(all)
}

impl Tls {
    /// From the contents of three PEM files.
    pub fn new(chain: &[u8], key: &[u8], authorities: &[u8]) -> Result<Self, TlsError> {
        let chain = certificates(chain).ok_or(TlsError::Certificate)?;
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| TlsError::Key)?;
        let authorities = certificates(authorities).ok_or(TlsError::Authorities)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
        let (roots, provider) = (Arc::new(roots), Arc::new(ring::default_provider()));
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .allow_unauthenticated()
            .build()
            .map_err(|_| TlsError::Authorities)?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder
                    .with_client_cert_verifier(verifier)
                    .with_single_cert(chain.clone(), key.clone_key())
            })
            .map_err(|_| TlsError::Key)?;
        let client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_root_certificates(roots).with_client_auth_cert(chain, key)
            })
            .map_err(|_| TlsError::Key)?;
        Ok(Self { client: client.into(), server: server.into(), authorities, peers: Vec::new() })
    }

    /// Whether a certificate can be for `name`: a DNS name or an IP address.
    pub fn is_name(name: &str) -> bool {
        ServerName::try_from(name).is_ok()
    }

    /// The peer at `address` must prove `name`, as must whoever connects from its IP address.
    /// Connections are opened only to peers.
    pub fn with_peer(mut self, address: SocketAddr, name: &str) -> Self {
        self.peers.extend(ServerName::try_from(name.to_owned()).map(|name| (address, name)));
        self
    }

    fn names_at(&self, ip: IpAddr) -> impl Iterator<Item = &ServerName<'static>> {
        self.peers.iter().filter(move |(at, _)| at.ip() == ip).map(|(_, name)| name)
    }

    /// Whether a connection with `ip` that `earlier` accepted would still be accepted.
    pub(super) fn agrees_with(&self, earlier: &Self, ip: IpAddr) -> bool {
        self.names_at(ip).eq(earlier.names_at(ip))
            && earlier.authorities.iter().all(|authority| self.authorities.contains(authority))
    }

    pub(super) async fn connect(
        &self,
        stream: TcpStream,
        to: SocketAddr,
    ) -> io::Result<TlsStream<TcpStream>> {
        let exact = self.peers.iter().find(|(at, _)| *at == to).map(|(_, name)| name);
        let name = exact.or(self.names_at(to.ip()).next());
        let name = name.ok_or_else(|| io::Error::other("no peer has this address"))?;
        Ok(TlsConnector::from(self.client.clone()).connect(name.clone(), stream).await?.into())
    }

    pub(super) async fn accept(
        &self,
        stream: TcpStream,
        from: IpAddr,
    ) -> io::Result<TlsStream<TcpStream>> {
        let stream = TlsAcceptor::from(self.server.clone()).accept(stream).await?;
        let presented = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let parsed = presented.and_then(|leaf| ParsedCertificate::try_from(leaf).ok());
        let proves =
            |name| parsed.as_ref().is_some_and(|leaf| verify_server_name(leaf, name).is_ok());
        // A certificate is optional in the handshake, for the sake of clients. From a peer's
        // address it is required.
        if self.names_at(from).next().is_some() && !self.names_at(from).any(proves) {
            return Err(io::Error::other("it has no certificate for the peer at its address"));
        }
        Ok(stream.into())
    }
}
