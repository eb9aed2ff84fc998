//! Certificates for tests with TLS.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::{McSystem, Rig};

/// A certificate authority, in `ca.pem`.
#[derive(Debug)]
pub struct CertificateAuthority(CertifiedIssuer<'static, KeyPair>);

impl CertificateAuthority {
    /// Makes an authority, and writes its certificate.
    pub fn new(rig: &Rig) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        rig.write("ca.pem", issuer.pem());
        Self(issuer)
    }

    /// Writes `file.pem` and `file.key`, for `name`.
    pub fn issue(&self, rig: &Rig, file: &str, name: &str) {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new([name.to_owned()]).unwrap();
        rig.write(&format!("{file}.pem"), params.signed_by(&key, &self.0).unwrap().pem());
        rig.write(&format!("{file}.key"), key.serialize_pem());
    }

    /// The `[sip.tls]` table of a system whose TLS is at `system`, with files named for its domain.
    pub fn table(system: McSystem) -> String {
        let (port, domain) = (system.sip.port(), system.domain);
        format!(
            "\n[sip.tls]\nport = {port}\ncertificate = '{domain}.pem'\nkey = '{domain}.key'\nauthorities = 'ca.pem'\n"
        )
    }
}
