//! The signature that a client has put on a request, and which headers it covers.

use std::borrow::Cow;
use std::collections::HashSet;

use http::header::AUTHORIZATION;
use http::request::Parts;
use ring::digest::{Context, SHA256};

use super::parameters::{QueryParameter, query_of};
use super::path::decoded;
use super::presigned::{SignatureScheme, presigned, version_4_part};
use crate::rules::Timestamp;

/// The headers that the cache would otherwise evaluate itself, and replace in a fill's request.
const CONDITIONS: [&str; 6] =
    ["range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"];

/// It is only recognised here, not verified.
#[derive(Default)]
pub struct ClientSignature<'a> {
    /// `None` if the request is not signed.
    pub scheme: Option<SignatureScheme>,
    /// Set if the signature is in the URL.
    pub not_after: Option<Timestamp>,
    /// The headers that a version 4 signature lists, with semicolons between them.
    listed: Cow<'a, [u8]>,
}

impl<'a> ClientSignature<'a> {
    pub fn of(request: &'a Parts, query: &[QueryParameter]) -> Self {
        if let Some(url) = presigned(query) {
            // If the list is repeated, we cannot know which one the origin reads, so all count.
            let lists = query.iter().filter(|parameter| {
                version_4_part(&parameter.name)
                    .is_some_and(|part| part.eq_ignore_ascii_case(b"signedheaders"))
            });
            let mut listed = Vec::new();
            for list in lists {
                listed.extend_from_slice(&decoded(list.value));
                listed.push(b';');
            }
            return Self {
                scheme: Some(url.scheme),
                not_after: Some(url.not_after),
                listed: listed.into(),
            };
        }
        let header = request.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        let Some((name, fields)) = header.and_then(|text| text.split_once(' ')) else {
            return Self::default();
        };
        let scheme = match name {
            "AWS" | "GOOG1" => SignatureScheme::Version2,
            "SharedKey" | "SharedKeyLite" => SignatureScheme::AzureSharedKey,
            _ if name.starts_with("AWS4-") || name.starts_with("GOOG4-") => {
                SignatureScheme::Version4
            }
            _ => return Self::default(),
        };
        let listed =
            fields.split(',').find_map(|field| field.trim_ascii().strip_prefix("SignedHeaders="));
        Self {
            scheme: Some(scheme),
            not_after: None,
            listed: listed.unwrap_or_default().as_bytes().into(),
        }
    }

    pub fn in_request(request: &'a Parts) -> Self {
        Self::of(request, &query_of(request))
    }

    /// Whether it is signed as S3's clients sign.
    pub fn is_s3(&self) -> bool {
        matches!(self.scheme, Some(SignatureScheme::Version4 | SignatureScheme::Version2))
    }

    fn listed(&self) -> impl Iterator<Item = &[u8]> {
        let names = self.listed.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        names.filter(|name| !name.is_empty())
    }

    /// Whether changing, adding or removing a header would break the signature.
    pub fn covers(&self, name: &str) -> bool {
        match self.scheme {
            Some(SignatureScheme::Version4) => {
                self.listed().any(|listed| listed.eq_ignore_ascii_case(name.as_bytes()))
            }
            Some(SignatureScheme::Version2) => {
                matches!(name, "content-md5" | "content-type")
                    || version_4_part(name.as_bytes()).is_some()
            }
            Some(SignatureScheme::AzureSharedKey) => CONDITIONS.contains(&name),
            Some(SignatureScheme::CloudFront | SignatureScheme::AzureSas) | None => false,
        }
    }

    pub fn covers_conditions(&self) -> bool {
        self.scheme.is_some() && CONDITIONS.iter().any(|name| self.covers(name))
    }

    /// Whether it is a presigned URL that may be worth nothing without certain headers.
    pub fn needs_headers(&self) -> bool {
        self.not_after.is_some()
            && (self.scheme == Some(SignatureScheme::Version2)
                || self.listed().any(|name| !name.eq_ignore_ascii_case(b"host")))
    }

    /// A digest of the signed headers that the request has. They may be secrets, and keys are stored.
    pub fn header_digest(&self, request: &Parts) -> String {
        // A set, because both the list and the request may have thousands of names.
        let listed: HashSet<Vec<u8>> = self.listed().map(<[u8]>::to_ascii_lowercase).collect();
        let covers = |name: &str| match self.scheme {
            Some(SignatureScheme::Version4) => listed.contains(name.as_bytes()),
            _ => self.covers(name),
        };
        let headers = request.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let mut signed: Vec<_> =
            headers.filter(|(name, _)| *name != "host" && covers(name)).collect();
        signed.sort_by_key(|(name, _)| *name);
        let mut digest = Context::new(&SHA256);
        for (name, value) in signed {
            [name.as_bytes(), b":", value, b"\n"].iter().for_each(|piece| digest.update(piece));
        }
        hex::encode(digest.finish())
    }
}
