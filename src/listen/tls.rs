//! TLS for a listener. A renewed certificate is used from the next connection on.

use std::sync::Arc;

use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::settings::{Section, WatchedFile};

#[derive(Clone, Debug)]
pub struct Tls {
    files: Files,
    current: Arc<Mutex<(Pems, Arc<ServerConfig>)>>,
}

#[derive(Clone, Debug)]
struct Files {
    certificate: WatchedFile,
    key: WatchedFile,
    client_ca: Option<WatchedFile>,
}

#[derive(PartialEq)]
struct Pems {
    certificate: Arc<str>,
    key: Arc<str>,
    client_ca: Option<Arc<str>>,
}

impl std::fmt::Debug for Pems {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("(secret)")
    }
}

impl Tls {
    pub fn read(section: &mut Section) -> Option<Self> {
        if section.has("client_ca_file") && !section.has("cert_file") && !section.has("key_file") {
            section.mistake("client_ca_file", "needs cert_file and key_file beside it");
        }
        let (pair, client_ca) = (section.certificate_and_key(), section.file("client_ca_file"));
        let files = pair.map(|(certificate, key)| Files { certificate, key, client_ca })?;
        let pems = files.read();
        let config = pems.build().map_err(|(key, problem)| section.mistake(key, problem)).ok()?;
        Some(Self { files, current: Arc::new(Mutex::new((pems, config))) })
    }

    pub fn checks_clients(&self) -> bool {
        self.files.client_ca.is_some()
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        let (pems, mut current) = (self.files.read(), self.current.lock());
        if pems != current.0 {
            match pems.build() {
                Ok(config) => current.1 = config,
                Err((key, problem)) => tracing::warn!(key, problem, "keeping the last certificate"),
            }
            current.0 = pems;
        }
        current.1.clone().into()
    }
}

impl Files {
    fn read(&self) -> Pems {
        let client_ca = self.client_ca.as_ref().map(WatchedFile::contents);
        Pems { certificate: self.certificate.contents(), key: self.key.contents(), client_ca }
    }
}

impl Pems {
    /// An error comes with the key at fault.
    fn build(&self) -> Result<Arc<ServerConfig>, (&'static str, String)> {
        let certificates = |key, pem: &str| {
            let found = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().ok();
            found.filter(|found| !found.is_empty()).ok_or((key, "holds no PEM certificate".to_owned()))
        };
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| ("cert_file", error.to_string()))?;
        let builder = match &self.client_ca {
            None => builder.with_no_client_auth(),
            Some(pem) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates("client_ca_file", pem)?);
                let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build();
                builder.with_client_cert_verifier(verifier.map_err(|error| ("client_ca_file", error.to_string()))?)
            }
        };
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes())
            .map_err(|_| ("key_file", "holds no PEM private key".to_owned()))?;
        let config = builder.with_single_cert(certificates("cert_file", &self.certificate)?, key);
        let mut config = config.map_err(|error| ("key_file", format!("does not go with cert_file: {error}")))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config))
    }
}
