//! The places that credentials come from. No message made here quotes a secret or a token.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use aws_credential_types::Credentials;
use http::Uri;

use super::services::{self, to_credentials};
use crate::config::{self, AwsKeys, S3, aws_profiles};
use crate::origin::server::{OriginServer, ServerFactory};

const ECS_AGENT: IpAddr = IpAddr::V4(Ipv4Addr::new(169, 254, 170, 2));
const EKS_AGENTS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(169, 254, 170, 23)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23)),
];

pub type EnvironmentVariables<'a> = &'a dyn Fn(&str) -> Option<String>;

pub enum CredentialsProvider {
    Environment(Credentials),
    File {
        path: PathBuf,
        profile: String,
    },
    WebIdentity {
        role_arn: String,
        session: String,
        token_file: PathBuf,
        sts: OriginServer,
    },
    InstanceMetadata(OriginServer),
    /// The agent of ECS or of EKS Pod Identity. A token in a file outranks the other.
    Container {
        agent: OriginServer,
        token_file: Option<PathBuf>,
        token: Option<String>,
    },
}

impl CredentialsProvider {
    pub fn new(
        settings: &S3,
        factory: &ServerFactory,
        variable: EnvironmentVariables,
    ) -> Result<Self, String> {
        let web_identity = |role_arn, token_file, endpoint| {
            let session = variable("AWS_ROLE_SESSION_NAME").unwrap_or_else(|| "tenure".into());
            let sts = sts_server(endpoint, &settings.region, factory)?;
            Ok(Self::WebIdentity { role_arn, session, token_file, sts })
        };
        match settings.credentials.clone() {
            config::Credentials::File { path, profile } => return Ok(Self::File { path, profile }),
            config::Credentials::WebIdentity { role_arn, token_file, endpoint } => {
                return web_identity(role_arn, token_file, endpoint);
            }
            config::Credentials::InstanceMetadata { endpoint } => {
                return factory.server(&endpoint).map(Self::InstanceMetadata);
            }
            config::Credentials::Environment => {}
        }
        // The order is that of Amazon's SDKs.
        if let Some(id) = variable("AWS_ACCESS_KEY_ID") {
            let secret = variable("AWS_SECRET_ACCESS_KEY")
                .ok_or("AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not")?;
            let keys = AwsKeys::new(&id, &secret, variable("AWS_SESSION_TOKEN").as_deref())?;
            Ok(Self::Environment(to_credentials(keys, None)))
        } else if let Some((role_arn, token_file)) =
            variable("AWS_ROLE_ARN").zip(variable("AWS_WEB_IDENTITY_TOKEN_FILE"))
        {
            let endpoint = variable("AWS_ENDPOINT_URL_STS").map(Uri::try_from).transpose();
            let endpoint = endpoint.map_err(|error| format!("AWS_ENDPOINT_URL_STS: {error}"))?;
            web_identity(role_arn, token_file.into(), endpoint)
        } else if let Some(url) = container_url(variable)? {
            Ok(Self::Container {
                agent: factory.server(&url)?,
                token_file: variable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE").map(PathBuf::from),
                token: variable("AWS_CONTAINER_AUTHORIZATION_TOKEN"),
            })
        } else {
            Err("no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_ROLE_ARN \
                 and AWS_WEB_IDENTITY_TOKEN_FILE, or give the ECS task or EKS pod a role, or name \
                 a source under s3.credentials"
                .into())
        }
    }

    pub fn is_remote(&self) -> bool {
        !matches!(self, Self::Environment(_) | Self::File { .. })
    }

    /// Checks whatever needs no network, and blocks while it does.
    pub fn at_start(&self) -> Result<Option<Credentials>, String> {
        let keys = match self {
            Self::Environment(keys) => Ok(Some(keys.clone())),
            Self::File { path, profile } => {
                read(path).and_then(|text| from_profile(&text, profile)).map(Some)
            }
            Self::WebIdentity { token_file, .. }
            | Self::Container { token_file: Some(token_file), .. } => {
                read(token_file).map(|_| None)
            }
            Self::InstanceMetadata(_) | Self::Container { .. } => Ok(None),
        };
        keys.map_err(|cause| format!("credentials from {self}: {cause}"))
    }

    /// The platform rotates token files, so they are read each time.
    pub async fn load(&self) -> Result<Credentials, String> {
        match self {
            Self::Environment(keys) => Ok(keys.clone()),
            Self::File { path, profile } => from_profile(&read_off_thread(path).await?, profile),
            Self::WebIdentity { role_arn, session, token_file, sts } => {
                let token = read_off_thread(token_file).await?;
                services::assume_role(sts, role_arn, session, token.trim()).await
            }
            Self::InstanceMetadata(service) => services::instance_role(service).await,
            Self::Container { agent, token_file: Some(path), .. } => {
                services::container_role(agent, Some(&read_off_thread(path).await?)).await
            }
            Self::Container { agent, token, .. } => {
                services::container_role(agent, token.as_deref()).await
            }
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
            Self::Container { token_file: None, .. } => f.write_str("the container's agent"),
            Self::Container { token_file: Some(path), .. } => {
                write!(f, "the container's agent, with the token in {}", path.display())
            }
        }
    }
}

fn sts_server(
    endpoint: Option<Uri>,
    region: &str,
    factory: &ServerFactory,
) -> Result<OriginServer, String> {
    if let Some(endpoint) = endpoint {
        return factory.server(&endpoint);
    }
    let country = if region.starts_with("cn-") { ".cn" } else { "" };
    let url = format!("https://sts.{region}.amazonaws.com{country}").parse();
    let url = url.map_err(|_| format!("the region {region:?} has no STS endpoint"))?;
    // The origin's own authority did not issue Amazon's certificate.
    ServerFactory { trust: factory.trust.system_only(), ..factory.clone() }.server(&url)
}

/// Where the container's agent listens. Credentials may come in clear text only from this machine.
fn container_url(variable: EnvironmentVariables) -> Result<Option<Uri>, String> {
    const RELATIVE: &str = "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI";
    const FULL: &str = "AWS_CONTAINER_CREDENTIALS_FULL_URI";
    let (name, url) = match (variable(RELATIVE), variable(FULL)) {
        (Some(path), _) => {
            (RELATIVE, format!("http://{ECS_AGENT}/{}", path.trim_start_matches('/')))
        }
        (None, Some(url)) => (FULL, url),
        (None, None) => return Ok(None),
    };
    let url: Uri = url.trim().parse().map_err(|error| format!("{name}: {error}"))?;
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let is_local = |ip: IpAddr| ip.is_loopback() || ip == ECS_AGENT || EKS_AGENTS.contains(&ip);
    if url.scheme_str() == Some("https") || host == "localhost" || host.parse().is_ok_and(is_local)
    {
        return Ok(Some(url));
    }
    Err(format!("{name} must use https, a loopback address, or that of the ECS or EKS agent"))
}

fn from_profile(text: &str, name: &str) -> Result<Credentials, String> {
    let profile = aws_profiles(text).into_iter().find(|profile| profile.name == name);
    Ok(to_credentials(profile.ok_or("there is no such profile")?.keys()?, None))
}

fn read(path: &Path) -> Result<String, String> {
    config::text::read(path).map_err(|error| error.to_string())
}

async fn read_off_thread(path: &Path) -> Result<String, String> {
    let path = path.to_owned();
    tokio::task::spawn_blocking(move || read(&path)).await.map_err(|error| error.to_string())?
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Only the URL is worked out here. Nothing is contacted.
    #[test]
    fn container_credentials_come_in_clear_text_only_from_a_local_agent() {
        let url = |relative: Option<&str>, full: &str| {
            let variable = |name: &str| {
                if name.contains("RELATIVE") { relative } else { Some(full) }.map(str::to_owned)
            };
            container_url(&variable).map(|url| url.unwrap().to_string())
        };
        assert_eq!(url(Some("/v2/c"), "https://a/").unwrap(), format!("http://{ECS_AGENT}/v2/c"));
        let eks = [format!("http://{}/", EKS_AGENTS[0]), format!("http://[{}]/", EKS_AGENTS[1])];
        for allowed in [&eks[0], &eks[1], "http://127.0.0.9:81/c?a=b", "https://agent.test/"] {
            assert_eq!(url(None, allowed).unwrap(), allowed);
        }
        for refused in ["http://agent.test/", "http://192.0.2.1/", "/path"] {
            assert!(url(None, refused).unwrap_err().contains("must use https"), "{refused}");
        }
    }
}
