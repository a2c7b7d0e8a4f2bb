//! The `s3` settings of an origin: its region, and where its credentials come from.

use std::path::PathBuf;

use http::Uri;

use super::urls::http_url;
use crate::config::field::{Checked, Field};

#[derive(Clone, Debug, PartialEq)]
pub struct S3 {
    pub region: String,
    pub credentials: Credentials,
    /// Whether a path's first segment names the bucket, rather than the host.
    pub path_style: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Credentials {
    /// The `AWS_*` variables: an access key, a web identity or a container endpoint.
    Environment,
    /// An AWS credentials file, read again when it changes.
    File {
        path: PathBuf,
        profile: String,
    },
    /// A token exchanged at STS. Without an endpoint, the region's own is used.
    WebIdentity {
        role_arn: String,
        token_file: PathBuf,
        endpoint: Option<Uri>,
    },
    InstanceMetadata {
        endpoint: Uri,
    },
}

fn endpoint(field: &Field) -> Checked<Uri> {
    http_url(&field.text()?).map_err(|cause| field.fault(cause))
}

pub fn read(field: &Field, servers: &[Uri]) -> Checked<S3> {
    let [region, source, path_style] = field.keys(["region", "credentials", "path_style"])?;
    let region = region.parse(|text| {
        let plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        plain.then(|| text.to_owned()).ok_or("is not a region; write it like eu-west-1".to_owned())
    })?;
    let path_style = path_style.optional(Field::flag)?.unwrap_or(!servers.iter().all(names_bucket));
    Ok(S3 { region, credentials: credentials(&source)?, path_style })
}

/// As `photos.s3.eu-west-1.amazonaws.com` does. In doubt the answer is no, which refuses some reads
/// with a message, where a wrong yes would let anyone list a bucket.
fn names_bucket(server: &Uri) -> bool {
    let mut labels = server.host().unwrap_or_default().split('.');
    let is_service = |label: &str| label == "s3" || label.starts_with("s3-");
    labels.next().is_some_and(|first| !is_service(first)) && labels.any(is_service)
}

fn credentials(field: &Field) -> Checked<Credentials> {
    let [file, profile, web_identity, instance_metadata] =
        field.keys(["file", "profile", "web_identity", "instance_metadata"])?;
    if profile.is_set() && !file.is_set() {
        return Err(profile.fault("needs `file`, the credentials file that holds the profile"));
    }
    Ok(match (file.is_set(), web_identity.is_set(), instance_metadata.is_set()) {
        (false, false, false) => Credentials::Environment,
        (true, false, false) => Credentials::File {
            path: file.path()?,
            profile: profile.optional(Field::text)?.unwrap_or_else(|| "default".to_owned()),
        },
        (false, true, false) => {
            let [role_arn, token_file, sts] =
                web_identity.keys(["role_arn", "token_file", "endpoint"])?;
            Credentials::WebIdentity {
                role_arn: role_arn.text()?,
                token_file: token_file.path()?,
                endpoint: sts.optional(endpoint)?,
            }
        }
        (false, false, true) => {
            Credentials::InstanceMetadata { endpoint: endpoint(&instance_metadata)? }
        }
        _ => return Err(field.fault("takes only one of file, web_identity and instance_metadata")),
    })
}
