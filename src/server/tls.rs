//! Certificates for clients: chosen by SNI, and replaced on reload without a new listener.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::client::verify_server_name;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::config::{self, Certificate, Config};

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct CertificateError {
    path: PathBuf,
    problem: String,
}

impl CertificateError {
    fn new(path: &Path, problem: impl ToString) -> Self {
        Self { path: path.into(), problem: problem.to_string() }
    }
}

/// Each listener's certificates, in the order of [`Config::listen`].
#[derive(Debug, Default)]
pub struct Certificates(Vec<Vec<Arc<CertifiedKey>>>);

impl Certificates {
    pub fn load(config: &Config) -> Result<Self, CertificateError> {
        let listeners =
            config.listen.iter().map(|listener| listener.tls.iter().map(load).collect());
        listeners.collect::<Result<_, _>>().map(Self)
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

fn load(files: &Certificate) -> Result<Arc<CertifiedKey>, CertificateError> {
    let chain = read_pem(&files.certificate, "certificate", |text| {
        let chain = CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>()?;
        if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) }
    })?;
    let key = read_pem(&files.key, "unencrypted private key", PrivateKeyDer::from_pem_slice)?;
    match CertifiedKey::from_der(chain, key, &provider()) {
        Ok(certified) => Ok(Arc::new(certified)),
        Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
            let problem = format!("this is not the key of {}", files.certificate.display());
            Err(CertificateError::new(&files.key, problem))
        }
        Err(error @ rustls::Error::InvalidCertificate(_)) => {
            Err(CertificateError::new(&files.certificate, error))
        }
        Err(error) => Err(CertificateError::new(&files.key, error)),
    }
}

fn read_pem<T>(
    path: &Path,
    what: &str,
    parse: impl Fn(&[u8]) -> Result<T, pem::Error>,
) -> Result<T, CertificateError> {
    let text = config::text::read(path).map_err(|error| CertificateError::new(path, error))?;
    // The parser's own message may quote the file, which may be a key.
    parse(text.as_bytes())
        .map_err(|_| CertificateError::new(path, format!("no {what} in PEM form")))
}

/// The certificates in use.
#[derive(Clone, Debug)]
pub struct CertificateStore(Arc<ArcSwap<Certificates>>);

impl CertificateStore {
    pub fn new(certificates: Certificates) -> Self {
        Self(Arc::new(ArcSwap::from_pointee(certificates)))
    }

    pub fn replace(&self, certificates: Certificates) {
        self.0.store(Arc::new(certificates));
    }

    /// `None` for a clear-text listener.
    pub fn acceptor(&self, listener: usize) -> Result<Option<TlsAcceptor>, rustls::Error> {
        if self.0.load().0.get(listener).is_none_or(Vec::is_empty) {
            return Ok(None);
        }
        let mut config = ServerConfig::builder_with_provider(Arc::new(provider()))
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(CertificateResolver {
                certificate_store: self.clone(),
                listener,
            }));
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        // Tickets resume sessions without a table that all workers would lock.
        config.ticketer = ring::Ticketer::new()?;
        Ok(Some(TlsAcceptor::from(Arc::new(config))))
    }
}

#[derive(Debug)]
struct CertificateResolver {
    certificate_store: CertificateStore,
    listener: usize,
}

impl ResolvesServerCert for CertificateResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let certificates = self.certificate_store.0.load();
        let choices = certificates.0.get(self.listener)?;
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let named = name.and_then(|name| choices.iter().find(|choice| covers(choice, &name)));
        named.or(choices.first()).cloned()
    }
}

fn covers(certified: &CertifiedKey, name: &ServerName<'_>) -> bool {
    let parsed = certified.end_entity_cert().and_then(ParsedCertificate::try_from);
    parsed.is_ok_and(|parsed| verify_server_name(&parsed, name).is_ok())
}
