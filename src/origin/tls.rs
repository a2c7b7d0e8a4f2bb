//! Which certificates an HTTPS origin may present.

use std::cell::OnceCell;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{CertificateError, ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

use super::OriginError;
use crate::config;

/// Loaded on first use: that takes tens of milliseconds, and a bare container has none.
#[derive(Default)]
pub struct SystemRoots(OnceCell<Arc<RootCertStore>>);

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

pub fn connector(ca_file: Option<&Path>, system: &SystemRoots) -> Result<TlsConnector, String> {
    let roots = match ca_file {
        Some(path) => read(path).map_err(|why| format!("ca_file {}: {why}", path.display()))?,
        None => system.get()?,
    };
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

fn read(path: &Path) -> Result<Arc<RootCertStore>, Box<dyn std::error::Error>> {
    let text = config::text::read(path)?;
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(text.as_bytes()) {
        roots.add(certificate?)?;
    }
    if roots.is_empty() {
        return Err("it holds no PEM certificate".into());
    }
    Ok(Arc::new(roots))
}

/// Puts a failed handshake in words that name no host.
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
