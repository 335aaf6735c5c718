//! A private authority, and a certificate of its for both ends of a loopback connection.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let made = Self(TempDir::new().unwrap());
        made.replace();
        made
    }

    /// With those of another authority.
    pub fn replace(&self) {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        let authority =
            CertifiedIssuer::self_signed(authority, KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap())
                .unwrap();
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let certificate =
            CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
        for (path, pem) in self.paths().into_iter().zip([authority.pem(), certificate.pem(), key.serialize_pem()]) {
            std::fs::write(path, pem).unwrap();
        }
    }

    /// The authority, the certificate and its key.
    pub fn paths(&self) -> [String; 3] {
        ["ca.pem", "cert.pem", "key.pem"].map(|name| self.0.path().join(name).display().to_string())
    }
}
