//! The places that credentials come from. No message made here quotes a secret or a token.

use std::fmt;
use std::future::poll_fn;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use http::header::{CONTENT_TYPE, HOST};
use http::{Request, Uri, request};
use percent_encoding::utf8_percent_encode;

use super::element;
use super::signature::RESERVED;
use crate::config::{self, S3};
use crate::origin::server::{OriginServer, ServerFactory};
use crate::origin::upload::Upload;

/// A client's request waits behind a call to a credentials service.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// Credentials take a few kilobytes.
const LONGEST_ANSWER: usize = 64 << 10;
const ROLES_PATH: &str = "/latest/meta-data/iam/security-credentials/";

pub enum CredentialsProvider {
    Environment(Credentials),
    File { path: PathBuf, profile: String },
    WebIdentity { role_arn: String, session: String, token_file: PathBuf, sts: OriginServer },
    InstanceMetadata(OriginServer),
}

impl CredentialsProvider {
    pub fn new(settings: &S3, factory: &ServerFactory) -> Result<Self, String> {
        use config::Credentials as Chosen;
        let region = &settings.region;
        match settings.credentials.clone() {
            Chosen::Environment => Self::from_environment(region, factory),
            Chosen::File { path, profile } => Ok(Self::File { path, profile }),
            Chosen::WebIdentity { role_arn, token_file, endpoint } => {
                Self::web_identity(role_arn, token_file, endpoint, region, factory)
            }
            Chosen::InstanceMetadata { endpoint } => {
                factory.server(&endpoint).map(Self::InstanceMetadata)
            }
        }
    }

    fn from_environment(region: &str, factory: &ServerFactory) -> Result<Self, String> {
        let variable = factory.environment.variable;
        if let Some(id) = variable("AWS_ACCESS_KEY_ID") {
            let secret = variable("AWS_SECRET_ACCESS_KEY")
                .ok_or("AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not")?;
            let token = variable("AWS_SESSION_TOKEN");
            return keys(&id, &secret, token.as_deref(), None).map(Self::Environment);
        }
        let (role_arn, token_file) =
            variable("AWS_ROLE_ARN").zip(variable("AWS_WEB_IDENTITY_TOKEN_FILE")).ok_or(
                "no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_ROLE_ARN \
                 and AWS_WEB_IDENTITY_TOKEN_FILE, or name a source under s3.credentials",
            )?;
        let endpoint = variable("AWS_ENDPOINT_URL_STS").map(Uri::try_from).transpose();
        let endpoint = endpoint.map_err(|error| format!("AWS_ENDPOINT_URL_STS: {error}"))?;
        Self::web_identity(role_arn, token_file.into(), endpoint, region, factory)
    }

    fn web_identity(
        role_arn: String,
        token_file: PathBuf,
        endpoint: Option<Uri>,
        region: &str,
        factory: &ServerFactory,
    ) -> Result<Self, String> {
        let sts = match endpoint {
            Some(endpoint) => factory.server(&endpoint)?,
            None => {
                let country = if region.starts_with("cn-") { ".cn" } else { "" };
                let url = format!("https://sts.{region}.amazonaws.com{country}").parse();
                let url = url.map_err(|_| format!("the region {region:?} has no STS endpoint"))?;
                // The origin's own authority did not issue Amazon's certificate.
                ServerFactory { ca_file: None, ..*factory }.server(&url)?
            }
        };
        let session = (factory.environment.variable)("AWS_ROLE_SESSION_NAME");
        let session = session.unwrap_or_else(|| "tenure".into());
        Ok(Self::WebIdentity { role_arn, session, token_file, sts })
    }

    pub fn is_remote(&self) -> bool {
        matches!(self, Self::WebIdentity { .. } | Self::InstanceMetadata(_))
    }

    /// Checks whatever needs no network, and blocks while it does.
    pub fn at_start(&self) -> Result<Option<Credentials>, String> {
        let keys = match self {
            Self::Environment(keys) => Ok(Some(keys.clone())),
            Self::File { path, profile } => {
                read(path).and_then(|text| from_profile(&text, profile)).map(Some)
            }
            Self::WebIdentity { token_file, .. } => read(token_file).map(|_| None),
            Self::InstanceMetadata(_) => Ok(None),
        };
        keys.map_err(|cause| format!("credentials from {self}: {cause}"))
    }

    pub async fn load(&self) -> Result<Credentials, String> {
        match self {
            Self::Environment(keys) => Ok(keys.clone()),
            Self::File { path, profile } => from_profile(&read_off_thread(path).await?, profile),
            Self::WebIdentity { role_arn, session, token_file, sts } => {
                // The platform rotates the token, so it is read for each trade.
                let token = read_off_thread(token_file).await?;
                assume_role(sts, role_arn, session, token.trim()).await
            }
            Self::InstanceMetadata(service) => instance_role(service).await,
        }
    }
}

impl fmt::Display for CredentialsProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Environment(_) => f.write_str("the environment"),
            Self::File { path, profile } => write!(f, "[{profile}] in {}", path.display()),
            Self::WebIdentity { role_arn, token_file, .. } => {
                write!(f, "the web identity in {} as {role_arn}", token_file.display())
            }
            Self::InstanceMetadata(service) => write!(f, "instance metadata at {}", service.url),
        }
    }
}

fn keys(
    id: &str,
    secret: &str,
    token: Option<&str>,
    expiry: Option<SystemTime>,
) -> Result<Credentials, String> {
    // A secret mounted from a file often ends in a line break.
    let (id, secret) = (id.trim(), secret.trim());
    let token = token.map(str::trim).filter(|token| !token.is_empty());
    let fits_a_header = |text: &str| text.bytes().all(|byte| byte.is_ascii_graphic());
    if id.is_empty() || secret.is_empty() {
        return Err("the access key or its secret is empty".into());
    }
    if !fits_a_header(id) || !token.is_none_or(fits_a_header) {
        return Err("the access key or session token holds a space or is not ASCII".into());
    }
    Ok(Credentials::new(id, secret, token.map(str::to_owned), expiry, "tenure"))
}

fn read(path: &Path) -> Result<String, String> {
    config::text::read(path).map_err(|error| error.to_string())
}

async fn read_off_thread(path: &Path) -> Result<String, String> {
    let path = path.to_owned();
    tokio::task::spawn_blocking(move || read(&path)).await.map_err(|error| error.to_string())?
}

fn from_profile(text: &str, profile: &str) -> Result<Credentials, String> {
    let mut inside = false;
    let mut settings = Vec::new();
    for line in text.lines().map(str::trim) {
        if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            inside = name.strip_prefix("profile ").unwrap_or(name).trim() == profile;
        } else if inside {
            settings.extend(line.split_once('='));
        }
    }
    let setting = |name: &str| {
        let found = settings.iter().rfind(|(key, _)| key.trim().eq_ignore_ascii_case(name));
        found.map(|&(_, value)| value).ok_or_else(|| format!("there is no {name}"))
    };
    let token = setting("aws_session_token").ok();
    keys(setting("aws_access_key_id")?, setting("aws_secret_access_key")?, token, None)
}

async fn assume_role(
    sts: &OriginServer,
    role_arn: &str,
    session: &str,
    token: &str,
) -> Result<Credentials, String> {
    let [role_arn, session, token] =
        [role_arn, session, token].map(|text| utf8_percent_encode(text, RESERVED));
    let form = format!(
        "Action=AssumeRoleWithWebIdentity&Version=2011-06-15\
         &RoleArn={role_arn}&RoleSessionName={session}&WebIdentityToken={token}"
    );
    let request =
        Request::post(sts.url.path()).header(CONTENT_TYPE, "application/x-www-form-urlencoded");
    let document = call(sts, request, form).await?;
    temporary("SessionToken", |name| element(&document, name))
}

/// Speaks only the second version of the protocol, whose session token a forged GET cannot get.
async fn instance_role(service: &OriginServer) -> Result<Credentials, String> {
    let base = service.url.path().trim_end_matches('/');
    let request = Request::put(format!("{base}/latest/api/token"))
        .header("x-aws-ec2-metadata-token-ttl-seconds", "60");
    let token = call(service, request, String::new()).await?;
    let get = |role: &str| {
        let request = Request::get(format!("{base}{ROLES_PATH}{role}"));
        call(service, request.header("x-aws-ec2-metadata-token", token.trim()), String::new())
    };
    let roles = get("").await?;
    let role = roles.split_whitespace().next().ok_or("the instance has no role")?;
    let document: serde_json::Value =
        serde_json::from_str(&get(role).await?).map_err(|_| "the answer is not JSON")?;
    temporary("Token", |name| document.get(name)?.as_str())
}

fn temporary<'a>(
    token_field: &str,
    field: impl Fn(&str) -> Option<&'a str>,
) -> Result<Credentials, String> {
    let field = |name| field(name).ok_or_else(|| format!("the answer has no {name}"));
    let expiry = humantime::parse_rfc3339_weak(field("Expiration")?)
        .map_err(|error| format!("the answer's Expiration: {error}"))?;
    if expiry <= SystemTime::now() {
        return Err("they have already expired: is this machine's clock right?".into());
    }
    keys(field("AccessKeyId")?, field("SecretAccessKey")?, Some(field(token_field)?), Some(expiry))
}

/// One request on a connection of its own: these calls are an hour apart.
async fn call(
    server: &OriginServer,
    request: request::Builder,
    body: String,
) -> Result<String, String> {
    let mut request = request.header(HOST, &server.host);
    if request.method_ref().is_some_and(|method| !method.is_safe()) {
        request = request.header(http::header::CONTENT_LENGTH, body.len());
    }
    let request = request.body(Upload::Whole(body.into())).map_err(|error| error.to_string())?;
    let failed = |error| format!("{}: {error}", server.url);
    let mut connection = server.connect().await.map_err(|failure| failure.detail)?;
    let response = connection.exchange(request, CALL_TIMEOUT).await.map_err(failed)?;
    let (head, mut body) = response.into_parts();
    let mut answer = Vec::new();
    while let Some(data) = poll_fn(|cx| connection.poll_data(cx, &mut body, CALL_TIMEOUT)).await {
        answer.extend_from_slice(&data.map_err(failed)?);
        if answer.len() > LONGEST_ANSWER {
            return Err(format!("{} answered at too great a length", server.url));
        }
    }
    let answer = String::from_utf8_lossy(&answer);
    if !head.status.is_success() {
        let code = element(&answer, "Code").unwrap_or_default().escape_debug();
        return Err(format!("{} answered {} {code}", server.url, head.status));
    }
    Ok(answer.into_owned())
}
