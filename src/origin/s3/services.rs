//! Calls to the services that issue temporary credentials.

use std::future::poll_fn;
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{Request, request};
use percent_encoding::utf8_percent_encode;

use super::errors::element;
use super::signature::RESERVED;
use crate::config::AwsKeys;
use crate::origin::server::OriginServer;
use crate::origin::upload::Upload;

/// A client's request waits behind a call to a credentials service.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// Credentials take a few kilobytes.
const LONGEST_ANSWER: usize = 64 << 10;
const ROLES_PATH: &str = "/latest/meta-data/iam/security-credentials/";

pub fn to_credentials(keys: AwsKeys, expiry: Option<SystemTime>) -> Credentials {
    Credentials::new(keys.id, keys.secret, keys.token, expiry, "tenure")
}

pub async fn assume_role(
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

/// Uses only IMDSv2, which a forged GET cannot reach.
pub async fn instance_role(service: &OriginServer) -> Result<Credentials, String> {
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
    from_json(&get(role).await?)
}

pub async fn container_role(
    agent: &OriginServer,
    token: Option<&str>,
) -> Result<Credentials, String> {
    let query = agent.url.query().map(|query| format!("?{query}")).unwrap_or_default();
    let mut request = Request::get(format!("{}{query}", agent.url.path()));
    if let Some(token) = token {
        request = request.header(AUTHORIZATION, token.trim());
    }
    from_json(&call(agent, request, String::new()).await?)
}

fn from_json(text: &str) -> Result<Credentials, String> {
    let document: serde_json::Value =
        serde_json::from_str(text).map_err(|_| "the answer is not JSON")?;
    temporary("Token", |name| document.get(name)?.as_str())
}

fn temporary<'a>(
    token_field: &str,
    field: impl Fn(&str) -> Option<&'a str>,
) -> Result<Credentials, String> {
    let field = |name| field(name).ok_or_else(|| format!("the answer has no {name}"));
    let expiry = humantime::parse_rfc3339_weak(field("Expiration")?)
        .map_err(|error| format!("the answer's Expiration: {error}"))?;
    let token = Some(field(token_field)?);
    let keys = AwsKeys::new(field("AccessKeyId")?, field("SecretAccessKey")?, token)?;
    Ok(to_credentials(keys, Some(expiry)))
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
            return Err(format!("{} gave an answer that is too long", server.url));
        }
    }
    let answer = String::from_utf8_lossy(&answer);
    if !head.status.is_success() {
        let code = element(&answer, "Code").unwrap_or_default().escape_debug();
        return Err(format!("{} answered {} {code}", server.url, head.status));
    }
    Ok(answer.into_owned())
}
