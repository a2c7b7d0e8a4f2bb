//! The usual ways to percent-encode one path or query.
//!
//! A key keeps the client's spelling, because an origin may tell spellings apart. Few do, so a purge
//! names them all.

/// The punctuation that each common encoder leaves unescaped: the strictest, RFC 3986's, that of
/// JavaScript's `encodeURIComponent`, and a browser's.
const UNESCAPED: [&[u8]; 4] = [b"-._", b"-._~", b"-._~!'()*", b"-._~!$&'()*+,;=:@[]|^"];

/// A path as it is written and as each encoder would write it, in both cases of hexadecimal digits.
pub fn spellings(path: &[u8]) -> Vec<Vec<u8>> {
    let respelled = UNESCAPED.iter().map(|unescaped| {
        respell(path, |byte, is_escaped| match byte {
            // Escaping or unescaping these would name another path.
            b'/' | b'%' => is_escaped,
            _ => !byte.is_ascii_alphanumeric() && !unescaped.contains(&byte),
        })
    });
    distinct(respelled.flatten().chain(letter_cases(path)))
}

/// A text as it is written, and with its escapes in upper and in lower case.
pub fn letter_cases(text: &[u8]) -> Vec<Vec<u8>> {
    distinct(respell(text, |_, is_escaped| is_escaped).into_iter().chain([text.to_vec()]))
}

fn distinct(texts: impl Iterator<Item = Vec<u8>>) -> Vec<Vec<u8>> {
    let mut texts: Vec<_> = texts.collect();
    texts.sort();
    texts.dedup();
    texts
}

/// `escapes` is given each byte and whether it is escaped now.
fn respell(mut text: &[u8], escapes: impl Fn(u8, bool) -> bool) -> [Vec<u8>; 2] {
    let (mut upper, mut lower) = (Vec::new(), Vec::new());
    while let [first, rest @ ..] = text {
        let digits = rest.get(..2).filter(|_| *first == b'%');
        let escaped = digits.and_then(|digits| hex::decode(digits).ok()?.pop());
        let byte = escaped.unwrap_or(*first);
        text = if escaped.is_some() { &rest[2..] } else { rest };
        if escapes(byte, escaped.is_some()) {
            upper.extend(format!("%{byte:02X}").bytes());
            lower.extend(format!("%{byte:02x}").bytes());
        } else {
            upper.push(byte);
            lower.push(byte);
        }
    }
    [upper, lower]
}
