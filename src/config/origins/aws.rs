//! AWS key material that both signing for an origin and verifying a client's signature need.

/// One `[section]` of an AWS credentials file.
pub struct AwsProfile {
    pub name: String,
    /// Names are in lower case. Of two with one name, the later counts.
    settings: Vec<(String, String)>,
}

/// An access key. It has no `Debug`, so that it cannot reach a log.
pub struct AwsKeys {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
}

/// Verifies the chunk signatures of an upload whose request signature has been verified. It
/// travels in the extensions of the request to the origin.
#[derive(Clone)]
pub struct ChunkSigningKey {
    /// Derived from the client's secret for `scope`.
    pub key: ring::hmac::Key,
    /// The request's `x-amz-date`.
    pub timestamp: String,
    /// `DATE/REGION/s3/aws4_request`
    pub scope: String,
    /// The request's own signature, which the first chunk's depends on.
    pub seed_signature: [u8; 32],
}

/// The profiles of a credentials file, in order. Sections with one name make one profile.
pub fn aws_profiles(text: &str) -> Vec<AwsProfile> {
    let (mut profiles, mut current) = (Vec::<AwsProfile>::new(), None);
    let lines = text.split(['\r', '\n']).map(str::trim);
    for line in lines.filter(|line| !line.starts_with(['#', ';'])) {
        if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            let name = bare_value(name.trim().strip_prefix("profile ").unwrap_or(name));
            current = profiles.iter().position(|profile| profile.name == name).or_else(|| {
                profiles.push(AwsProfile { name: name.to_owned(), settings: Vec::new() });
                Some(profiles.len() - 1)
            });
        } else if let Some((position, (name, value))) = current.zip(line.split_once('=')) {
            let setting = (name.trim().to_ascii_lowercase(), bare_value(value).to_owned());
            profiles[position].settings.push(setting);
        }
    }
    profiles
}

/// A value without the quotes around it or the comment after it.
fn bare_value(value: &str) -> &str {
    let value = value.trim();
    let quoted = |quote| Some(value.strip_prefix(quote)?.split_once(quote)?.0);
    quoted('"').or_else(|| quoted('\'')).unwrap_or_else(|| {
        let mut marks = value.match_indices(['#', ';']).map(|(at, _)| &value[..at]);
        marks.find(|before| before.ends_with([' ', '\t'])).unwrap_or(value).trim_end()
    })
}

impl AwsProfile {
    pub fn keys(&self) -> Result<AwsKeys, String> {
        let setting = |name: &str| {
            let found = self.settings.iter().rfind(|(key, _)| key == name);
            found.map(|(_, value)| value.as_str()).ok_or_else(|| format!("there is no {name}"))
        };
        let token = setting("aws_session_token").ok();
        AwsKeys::new(setting("aws_access_key_id")?, setting("aws_secret_access_key")?, token)
    }
}

impl AwsKeys {
    pub fn new(id: &str, secret: &str, token: Option<&str>) -> Result<Self, String> {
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
        Ok(Self { id: id.into(), secret: secret.into(), token: token.map(str::to_owned) })
    }
}
