//! Certificates for scenarios with TLS.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::{Lab, Place};

/// A certificate authority, in `ca.pem`.
#[derive(Debug)]
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Makes one, and writes its certificate.
    pub fn new(lab: &Lab) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        lab.write("ca.pem", issuer.pem());
        Self(issuer)
    }

    /// Writes `file.pem` and `file.key`, for `name`.
    pub fn issue(&self, lab: &Lab, file: &str, name: &str) {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new([name.to_owned()]).unwrap();
        lab.write(&format!("{file}.pem"), params.signed_by(&key, &self.0).unwrap().pem());
        lab.write(&format!("{file}.key"), key.serialize_pem());
    }

    /// The `[sip.tls]` table of a system whose TLS is at `place`, with files named for its domain.
    pub fn table(place: Place) -> String {
        let (port, domain) = (place.sip.port(), place.domain);
        format!(
            "\n[sip.tls]\nport = {port}\ncertificate = '{domain}.pem'\nkey = '{domain}.key'\nauthorities = 'ca.pem'\n"
        )
    }
}
