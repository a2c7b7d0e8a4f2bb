//! Signature version 4, as S3 wants it.
//!
//! A server decodes the path it receives, encodes it again in one canonical way and checks the
//! signature against that. Clients spell the same key in many ways, so we send the canonical
//! spelling: then what is signed, what is sent and what is checked cannot differ.

use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, HOST};
use http::{HeaderName, HeaderValue, Request, Uri};
use http_body::Body;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::origin::error::OriginError::{self, Unsignable};

pub const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

pub const CONTENT_SHA256: &str = "x-amz-content-sha256";
/// A client's own signature must not mix with ours.
const OURS: [&str; 3] = ["authorization", "x-amz-date", "x-amz-security-token"];

/// Signs each attempt at one request.
pub struct RequestSigner<'a> {
    pub region: &'a str,
    pub keys: &'a Credentials,
    /// From [`canonical`].
    pub target: &'a Uri,
}

impl RequestSigner<'_> {
    pub fn sign(&self, request: &mut Request<impl Body>) -> Result<(), OriginError> {
        self.sign_at(request, SystemTime::now())
    }

    fn sign_at(
        &self,
        request: &mut Request<impl Body>,
        time: SystemTime,
    ) -> Result<(), OriginError> {
        *request.uri_mut() = self.target.clone();
        for name in OURS {
            request.headers_mut().remove(name);
        }
        let declared = request.headers_mut().remove(CONTENT_SHA256);
        let body = match declared.as_ref().and_then(|value| value.to_str().ok()) {
            // The bucket then checks the body against what the client declared.
            Some(hash) if !request.method().is_safe() => SignableBody::Precomputed(hash.into()),
            _ if request.body().is_end_stream() => SignableBody::empty(),
            // A streamed body cannot be hashed before it is sent.
            _ => SignableBody::UnsignedPayload,
        };
        let covered = request.headers().iter().filter(|(name, _)| must_be_signed(name));
        let covered: Option<Vec<_>> = covered
            .map(|(name, value)| Some((name.as_str(), str::from_utf8(value.as_bytes()).ok()?)))
            .collect();
        let covered = covered.ok_or(Unsignable("a header that must be signed is not UTF-8"))?;

        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let identity = self.keys.clone().into();
        let signed = || {
            let params = SigningParams::builder().identity(&identity).region(self.region);
            let params = params.name("s3").time(time).settings(settings).build().ok()?.into();
            // With an authority before it, a path that begins with `//` is still a path.
            let url = format!("http://bucket{}", self.target);
            let method = request.method().as_str();
            let signable = SignableRequest::new(method, url, covered.into_iter(), body).ok()?;
            Some(sign(signable, &params).ok()?.into_parts().0.into_parts().0)
        };
        for header in signed().ok_or(Unsignable("its URL is too long"))? {
            let value = HeaderValue::from_str(header.value());
            let mut value = value.map_err(|_| OriginError::NoCredentials)?;
            value.set_sensitive(true);
            request.headers_mut().insert(header.name(), value);
        }
        Ok(())
    }
}

fn must_be_signed(name: &HeaderName) -> bool {
    name == HOST
        || name == CONTENT_ENCODING
        || name == CONTENT_TYPE
        || name == "content-md5"
        || name.as_str().starts_with("x-amz-")
}

/// The canonical spelling of a path and query. A `+` is itself in a path and a space in a query.
pub fn canonical(target: &Uri) -> Result<Uri, OriginError> {
    let mut spelled = respell(target.path(), RESERVED_IN_PATH)?;
    // Decoding `%2F` or `%2E` can make new segments, which some servers would then resolve.
    if spelled.split('/').any(|segment| matches!(segment, "." | "..")) {
        return Err(Unsignable("its path has a dot segment"));
    }
    let query = target.query().unwrap_or_default().replace('+', " ");
    for (position, pair) in query.split('&').filter(|pair| !pair.is_empty()).enumerate() {
        spelled.push(if position == 0 { '?' } else { '&' });
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        spelled += &respell(name, RESERVED)?;
        spelled.push('=');
        spelled += &respell(value, RESERVED)?;
    }
    Uri::try_from(spelled).map_err(|_| Unsignable("its URL is too long"))
}

fn respell(text: &str, reserved: &'static AsciiSet) -> Result<String, OriginError> {
    let decoded = percent_decode_str(text).decode_utf8();
    let decoded = decoded.map_err(|_| Unsignable("its URL is not UTF-8"))?;
    Ok(utf8_percent_encode(&decoded, reserved).collect())
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;
    use crate::origin::upload::Upload;

    fn spelled(target: &str) -> Result<String, OriginError> {
        canonical(&target.parse().unwrap()).map(|uri| uri.to_string())
    }

    #[test]
    fn every_spelling_of_a_key_becomes_the_canonical_one() {
        for (given, expected) in [
            ("/a+b(1)'!*@.jpg", "/a%2Bb%281%29%27%21%2A%40.jpg"),
            ("/a%2bb%20c%7E%41", "/a%2Bb%20c~A"),
            ("/100%/100%25/%zz", "/100%25/100%25/%25zz"),
            ("//a//b%2Fc/", "//a//b/c/"),
            ("/é/%c3%a9", "/%C3%A9/%C3%A9"),
            ("/a?versionId=x+y%2B/&&acl", "/a?versionId=x%20y%2B%2F&acl="),
        ] {
            assert_eq!(spelled(given).unwrap(), expected);
            assert_eq!(spelled(expected).unwrap(), expected);
        }
    }

    #[test]
    fn a_path_that_decodes_to_a_dot_segment_or_to_no_text_is_refused() {
        for target in ["/a/..%2Fb", "/a%2F%2e%2E/b", "/a/.", "/%FF", "/a?b=%C3"] {
            assert!(matches!(spelled(target), Err(Unsignable(_))), "{target}");
        }
    }

    /// The bucket lifecycle example in Amazon's S3 API reference.
    #[test]
    fn the_signature_matches_amazons_worked_example() {
        let secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
        let keys = Credentials::new("AKIAIOSFODNN7EXAMPLE", secret, None, None, "test");
        let target = canonical(&Uri::from_static("/?lifecycle")).unwrap();
        let mut request = Request::get("/")
            .header("host", "examplebucket.s3.amazonaws.com")
            .header("authorization", "Basic Y2xpZW50")
            .header("x-amz-security-token", "the client's")
            .body(Upload::NONE)
            .unwrap();
        let signer = RequestSigner { region: "us-east-1", keys: &keys, target: &target };
        signer.sign_at(&mut request, UNIX_EPOCH + Duration::from_secs(1_369_353_600)).unwrap();
        let signature = "fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543";
        assert!(request.headers()["authorization"].to_str().unwrap().ends_with(signature));
    }
}
