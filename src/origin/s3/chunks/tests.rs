//! The signatures are those of the worked examples in Amazon's S3 API reference.

use ring::hmac;

use super::fuzz::decode;
use super::{ChunkDecoder, MAX_TEXT};
use crate::config::ChunkSigningKey;
use crate::origin::error::OriginError;

const LENGTH: usize = 65_536 + 1024;

/// The request's signature, and then each chunk's.
const PLAIN: [&str; 4] = [
    "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
    "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
    "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
    "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
];
const WITH_TRAILER: [&str; 4] = [
    "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
    "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
    "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
    "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
];
const CHECKSUM: &str = "x-amz-checksum-crc32c:sOO8/Q==";
const TRAILER_SIGNATURE: &str =
    "x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435";

fn verifying(signatures: [&str; 4]) -> ChunkDecoder {
    let scope = "20130524/us-east-1/s3/aws4_request";
    let new_key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
    let secret = new_key(b"AWS4wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY");
    let derive = |key, part: &str| new_key(hmac::sign(&key, part.as_bytes()).as_ref());
    let key = ChunkSigningKey {
        key: scope.split('/').fold(secret, derive),
        timestamp: "20130524T000000Z".into(),
        scope: scope.into(),
        seed_signature: hex::decode(signatures[0]).unwrap().try_into().unwrap(),
    };
    ChunkDecoder::new(LENGTH as u64, signatures == WITH_TRAILER, Some(key))
}

fn body([_, first, second, last]: [&str; 4], end: &str) -> String {
    let chunk = |size, signature| format!("{size:x};chunk-signature={signature}\r\n");
    let [long, short] = [65_536, 1024].map(|size| "a".repeat(size) + "\r\n");
    chunk(65_536, first) + &long + &chunk(1024, second) + &short + &chunk(0, last) + end
}

#[test]
fn signed_chunks_become_their_data() {
    for size in [1, 1000, usize::MAX] {
        let decoded = decode(verifying(PLAIN), body(PLAIN, "\r\n").as_bytes(), size);
        assert_eq!(decoded, (vec![b'a'; LENGTH], Ok(())));
    }
}

#[test]
fn a_trailer_keeps_its_checksum_however_its_lines_end() {
    let [long, short] = [65_536, 1024].map(|size| "a".repeat(size));
    let expected = format!("10000\r\n{long}\r\n400\r\n{short}\r\n0\r\n{CHECKSUM}\r\n\r\n");
    for (between, after) in [("\r\n", "\r\n\r\n"), ("\n\r\n", "\r\n\r\n"), ("\r\n", "")] {
        let sent = body(WITH_TRAILER, &format!("{CHECKSUM}{between}{TRAILER_SIGNATURE}{after}"));
        let decoded = decode(verifying(WITH_TRAILER), sent.as_bytes(), 777);
        assert_eq!(decoded, (expected.clone().into_bytes(), Ok(())));
    }
}

#[test]
fn an_altered_body_fails_before_the_bucket_has_all_of_it() {
    let plain = body(PLAIN, "\r\n");
    let trailed = body(WITH_TRAILER, &format!("{CHECKSUM}\r\n{TRAILER_SIGNATURE}\r\n\r\n"));
    for (signatures, altered) in [
        (PLAIN, plain.replace("a\r\n0;", "b\r\n0;")),
        (PLAIN, plain.replace(PLAIN[3], PLAIN[2])),
        (PLAIN, plain.replace(PLAIN[1], "")),
        (WITH_TRAILER, trailed.replace("sOO8", "AAAA")),
        (WITH_TRAILER, trailed.replace(TRAILER_SIGNATURE, "")),
    ] {
        let (output, ending) = decode(verifying(signatures), altered.as_bytes(), usize::MAX);
        assert_eq!(ending, Err(OriginError::ChunkSignature));
        let has_ended = output.ends_with(b"\r\n\r\n");
        assert!(if signatures == PLAIN { output.len() < LENGTH } else { !has_ended });
    }
}

#[test]
fn malformed_chunks_fail_even_when_no_signature_is_checked() {
    let whole = "3;chunk-signature=s\r\nabc\r\n0;chunk-signature=s\r\n\r\n";
    let run = |text: &str| decode(ChunkDecoder::new(3, false, None), text.as_bytes(), 5);
    assert_eq!(run(whole), (b"abc".into(), Ok(())));
    for malformed in [
        whole.replace("3;", "4;"),
        whole.replace("3;", "2;"),
        whole.replace("3;", "ffffffffffffffffff;"),
        whole.replace("3;chunk-signature=s\r\nabc", "2;chunk-signature=s\r\nab"),
        whole.replace("=s", &"=s".repeat(MAX_TEXT)),
        whole[..26].into(),
        format!("{whole}x-amz-acl:public-read\r\n"),
    ] {
        let (output, ending) = run(&malformed);
        assert_eq!((output.len() < 3, ending), (true, Err(OriginError::UploadFailed)));
    }
}
