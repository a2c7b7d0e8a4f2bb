//! Which certificates an HTTPS origin may present.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{CertificateError, ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

use super::error::OriginError;
use crate::config;

/// Loaded on first use: that takes tens of milliseconds, and a bare container has none.
#[derive(Default)]
pub struct SystemRoots(OnceLock<Arc<RootCertStore>>);

impl SystemRoots {
    fn get(&self) -> Result<Arc<RootCertStore>, String> {
        let roots = self.0.get_or_init(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            Arc::new(roots)
        });
        if roots.is_empty() {
            let advice = "install ca-certificates, or set ca_file";
            return Err(format!("this system has no root certificates to verify HTTPS: {advice}"));
        }
        Ok(roots.clone())
    }
}

/// The authorities that a group of servers may use. They are read when the first server needs them.
pub struct TlsTrust {
    ca_file: Option<PathBuf>,
    system: Arc<SystemRoots>,
    /// Whether the system's are trusted beside those in `ca_file`.
    trusts_both: bool,
    connector: OnceLock<Result<TlsConnector, String>>,
}

impl TlsTrust {
    /// Trusts those in `ca_file`, or without one the system's.
    pub fn new(ca_file: Option<PathBuf>, system: Arc<SystemRoots>) -> Arc<Self> {
        Arc::new(Self { ca_file, system, trusts_both: false, connector: OnceLock::new() })
    }

    pub fn system_only(&self) -> Arc<Self> {
        Self::new(None, self.system.clone())
    }

    pub fn with_system_roots(&self) -> Arc<Self> {
        let (ca_file, system) = (self.ca_file.clone(), self.system.clone());
        Arc::new(Self { ca_file, system, trusts_both: true, connector: OnceLock::new() })
    }

    pub fn connector(&self) -> Result<TlsConnector, String> {
        self.connector.get_or_init(|| connector(self.roots()?)).clone()
    }

    fn roots(&self) -> Result<Arc<RootCertStore>, String> {
        let Some(path) = &self.ca_file else { return self.system.get() };
        let mut roots = read(path).map_err(|why| format!("ca_file {}: {why}", path.display()))?;
        if self.trusts_both
            && let Ok(system) = self.system.get()
        {
            roots.extend(system.roots.iter().cloned());
        }
        Ok(Arc::new(roots))
    }
}

fn connector(roots: Arc<RootCertStore>) -> Result<TlsConnector, String> {
    #[expect(deprecated, reason = "ring is the only provider in this build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

fn read(path: &Path) -> Result<RootCertStore, Box<dyn std::error::Error>> {
    let text = config::text::read(path)?;
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(text.as_bytes()) {
        roots.add(certificate?)?;
    }
    if roots.is_empty() {
        return Err("it holds no PEM certificate".into());
    }
    Ok(roots)
}

/// Describes a failed handshake without naming the host.
pub fn explain(error: &io::Error) -> OriginError {
    use CertificateError as Fault;
    let Some(rustls::Error::InvalidCertificate(fault)) =
        error.get_ref().and_then(|inner| inner.downcast_ref())
    else {
        return OriginError::Handshake(error.to_string().into());
    };
    OriginError::Certificate(match fault {
        Fault::UnknownIssuer | Fault::BadSignature => "no trusted authority issued it",
        Fault::Expired | Fault::ExpiredContext { .. } => "it has expired",
        Fault::NotValidYet | Fault::NotValidYetContext { .. } => "it is not valid yet",
        Fault::NotValidForName | Fault::NotValidForNameContext { .. } => "it is for another name",
        _ => "it is not a valid server certificate",
    })
}
