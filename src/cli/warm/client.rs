//! The two ways to have a proxy fetch a URL: through its admin port, or as one of its clients.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::PathBuf;

use http::header::HOST;
use http::{HeaderMap, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::admin::WarmRequest;
use crate::cli::admin_client::{AdminAddress, AdminConnection};
use crate::cli::fetch::{Fetched, Fetcher};
use crate::config::Secret;
use crate::proxy::WarmOutcome;

/// Where a bare path goes without `--proxy`.
const DEFAULT_PROXY: &str = "http://127.0.0.1:8080";

/// What a browser would encode in a URL that was typed, besides text that is not ASCII.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

const MALFORMED: &str = "neither a URL nor a path";

pub enum WarmClient {
    Admin(AdminWarmer),
    Public(PublicWarmer),
}

impl WarmClient {
    pub async fn warm(&self, url: &str, proxy: Option<&str>, headers: &HeaderMap) -> WarmOutcome {
        let outcome = self.try_warm(url, proxy, headers.clone()).await;
        outcome.unwrap_or_else(|reason| WarmOutcome::Failed { reason })
    }

    async fn try_warm(
        &self,
        url: &str,
        proxy: Option<&str>,
        mut headers: HeaderMap,
    ) -> Result<WarmOutcome, String> {
        let url: Uri =
            utf8_percent_encode(url, UNSAFE).to_string().parse().map_err(|_| MALFORMED)?;
        let own_server = match (url.scheme(), url.authority()) {
            (Some(scheme), Some(host)) => {
                headers.entry(HOST).or_insert(host.as_str().parse().map_err(|_| MALFORMED)?);
                format!("{scheme}://{host}")
            }
            (None, None) if url.path().starts_with('/') => DEFAULT_PROXY.to_owned(),
            _ => return Err(MALFORMED.into()),
        };
        let server = match proxy {
            Some(proxy) if proxy.contains("://") => proxy.to_owned(),
            Some(proxy) => format!("http://{proxy}"),
            None => own_server,
        };
        let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
        let target = format!("{}{query}", url.path());
        match self {
            Self::Admin(admin) => {
                admin.warm(format!("{}{target}", server.trim_end_matches('/')), &headers).await
            }
            Self::Public(public) => public.warm(server, &target, headers).await,
        }
    }
}

pub struct AdminWarmer {
    address: AdminAddress,
    token: Option<Secret>,
    idle: RefCell<Vec<AdminConnection>>,
}

impl AdminWarmer {
    pub fn new(address: AdminAddress, token: Option<Secret>) -> Self {
        Self { address, token, idle: RefCell::default() }
    }

    async fn warm(&self, url: String, headers: &HeaderMap) -> Result<WarmOutcome, String> {
        let labelled = |cause: String| format!("{}: {cause}", self.address);
        let headers = headers.iter().map(|(name, value)| {
            (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned())
        });
        let request = serde_json::to_vec(&WarmRequest { url, headers: headers.collect() });
        let request = request.map_err(|error| error.to_string())?;
        let idle = self.idle.borrow_mut().pop();
        let mut connection = match idle {
            Some(connection) => connection,
            None => self.address.connect().await.map_err(labelled)?,
        };
        let answer = connection.post("/warm", self.token.as_ref(), request.into()).await;
        let answer = answer.map_err(|failure| labelled(failure.into()))?;
        self.idle.borrow_mut().push(connection);
        serde_json::from_slice(&answer).map_err(|_| labelled("is this the admin port?".into()))
    }
}

pub struct PublicWarmer {
    ca_file: Option<PathBuf>,
    /// By server.
    fetchers: RefCell<HashMap<String, Result<Fetcher, String>>>,
}

impl PublicWarmer {
    pub fn new(ca_file: Option<PathBuf>) -> Self {
        Self { ca_file, fetchers: RefCell::default() }
    }

    async fn warm(
        &self,
        server: String,
        target: &str,
        headers: HeaderMap,
    ) -> Result<WarmOutcome, String> {
        let connect = |server: &String| Fetcher::new(server, self.ca_file.clone());
        let fetcher =
            self.fetchers.borrow_mut().entry(server).or_insert_with_key(connect).clone()?;
        outcome_of(&fetcher.get(target, headers).await?)
    }
}

/// What the response's Cache-Status tells. It cannot tell whether the object will be admitted.
fn outcome_of(fetched: &Fetched) -> Result<WarmOutcome, String> {
    if !fetched.status.is_success() && !fetched.status.is_redirection() {
        return Err(format!("answered {}", fetched.status));
    }
    let values =
        fetched.headers.get_all("cache-status").iter().filter_map(|value| value.to_str().ok());
    let mut members = values.flat_map(|value| value.split(',')).map(str::trim);
    let ours = members.rfind(|member| member.starts_with("tenure;"));
    let ours = ours.ok_or("did not pass through tenure; name the proxy with --proxy")?;
    let has = |wanted| ours.split(';').any(|parameter| parameter.trim() == wanted);
    Ok(if has("hit") {
        WarmOutcome::AlreadyStored
    } else if has("detail=uncacheable") || has("fwd=bypass") {
        WarmOutcome::NotCacheable { reason: "`tenure inspect` says why".into() }
    } else {
        WarmOutcome::Stored { bytes: fetched.bytes }
    })
}
