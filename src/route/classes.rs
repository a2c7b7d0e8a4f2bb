//! Reducing the many spellings of Accept and Accept-Encoding to a few.
//!
//! A class is the set of known tokens that a client accepts by name. Wildcards count for nothing:
//! browsers that cannot show AVIF send `image/*` too.

use http::HeaderValue;

/// `deflate` is left out because whoever takes it takes gzip.
const ENCODINGS: [&str; 3] = ["gzip", "br", "zstd"];
static ENCODING_CLASSES: [HeaderValue; 8] = [
    HeaderValue::from_static("identity"),
    HeaderValue::from_static("gzip"),
    HeaderValue::from_static("br"),
    HeaderValue::from_static("gzip, br"),
    HeaderValue::from_static("zstd"),
    HeaderValue::from_static("gzip, zstd"),
    HeaderValue::from_static("br, zstd"),
    HeaderValue::from_static("gzip, br, zstd"),
];

pub fn encoding_class<'a>(values: impl Iterator<Item = &'a HeaderValue>) -> HeaderValue {
    ENCODING_CLASSES[accepted(&ENCODINGS, values)].clone()
}

pub struct MediaClasses {
    types: Vec<String>,
    /// An Accept header for each subset of the types.
    classes: Vec<HeaderValue>,
}

impl MediaClasses {
    pub fn new(types: &[String]) -> Self {
        let class = |subset: usize| {
            let members = types.iter().enumerate().filter(|(bit, _)| subset >> bit & 1 == 1);
            let named: String = members.map(|(_, name)| format!("{name},")).collect();
            let any = if subset == 0 { "*/*" } else { "*/*;q=0.8" };
            HeaderValue::try_from(named + any).unwrap_or(HeaderValue::from_static("*/*"))
        };
        Self { types: types.to_vec(), classes: (0..1 << types.len()).map(class).collect() }
    }

    pub fn class<'a>(&self, values: impl Iterator<Item = &'a HeaderValue>) -> HeaderValue {
        self.classes[accepted(&self.types, values)].clone()
    }
}

/// A bit for each known token that is named, and nowhere with `q=0`.
fn accepted<'a>(known: &[impl AsRef<str>], values: impl Iterator<Item = &'a HeaderValue>) -> usize {
    let (mut named, mut refused) = (0, 0);
    for member in values.flat_map(members) {
        let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let token = parts.next().unwrap_or_default();
        let is_token = |name: &_| token.eq_ignore_ascii_case(str::as_bytes(name));
        if let Some(bit) = known.iter().map(AsRef::as_ref).position(is_token) {
            *(if parts.any(is_zero_weight) { &mut refused } else { &mut named }) |= 1 << bit;
        }
    }
    named & !refused
}

fn is_zero_weight(parameter: &[u8]) -> bool {
    let [b'q' | b'Q', rest @ ..] = parameter else { return false };
    let weight = rest.trim_ascii().strip_prefix(b"=").map(<[u8]>::trim_ascii);
    weight.is_some_and(|weight| weight.iter().all(|byte| matches!(byte, b'0' | b'.')))
}

/// The members of a comma-separated header.
pub fn members(value: &HeaderValue) -> impl DoubleEndedIterator<Item = &[u8]> {
    let members = value.as_bytes().split(|&byte| byte == b',');
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}
