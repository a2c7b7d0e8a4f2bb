//! The access keys that a route's clients sign with, from an AWS credentials file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use ring::hmac::{self, HMAC_SHA256};

use super::payload::sha256;
use crate::config;

/// A signing key lasts a day, and a presigned URL a week, so this many cover two regions.
const CACHED_SIGNING_KEYS: usize = 16;

pub struct ClientKeys {
    file: PathBuf,
    /// By access key id.
    keys: ArcSwap<HashMap<String, ClientKey>>,
    /// The digest of the file's text when it was last read, or why it could not be used.
    last_read: Mutex<Result<[u8; 32], String>>,
}

pub struct ClientKey {
    secret: String,
    /// Signing keys by credential scope, the newest first. Deriving one takes four HMACs, which
    /// would be most of the cost of verifying a request.
    derived: ArcSwap<Vec<(String, hmac::Key)>>,
}

impl ClientKeys {
    pub fn new(file: &Path) -> Self {
        Self { file: file.to_owned(), keys: ArcSwap::default(), last_read: Mutex::new(Ok([0; 32])) }
    }

    pub fn load(&self) -> Result<(), String> {
        self.read()?;
        if self.keys.load().is_empty() {
            return Err(self.describe("no profile has aws_access_key_id and aws_secret_access_key"));
        }
        Ok(())
    }

    /// A file without keys revokes them all. One that cannot be used leaves them as they are.
    pub fn reload(&self) {
        let before = self.last_read.lock().clone();
        match self.read() {
            now if now == before => {}
            Ok(_) => tracing::info!(
                "{}",
                self.describe(&format!("read {} keys", self.keys.load().len()))
            ),
            Err(error) => tracing::warn!("{error}; the keys that were read before stay in force"),
        }
    }

    fn read(&self) -> Result<[u8; 32], String> {
        let mut last_read = self.last_read.lock();
        let text =
            config::text::read(&self.file).map_err(|error| format!("cannot be read: {error}"));
        let read = text.and_then(|text| {
            let digest = sha256(text.as_bytes());
            if *last_read != Ok(digest) {
                self.replace(&text)?;
            }
            Ok(digest)
        });
        *last_read = read.map_err(|cause| self.describe(&cause));
        last_read.clone()
    }

    /// Takes the keys of a credentials file's text.
    pub fn replace(&self, text: &str) -> Result<(), String> {
        let mut keys = HashMap::<String, ClientKey>::default();
        for profile in config::aws_profiles(text) {
            let skip = |cause: &String| {
                tracing::warn!(
                    "{}",
                    self.describe(&format!("[{}] is skipped: {cause}", profile.name))
                );
            };
            let Ok(pair) = profile.keys().inspect_err(skip) else { continue };
            if keys.get(&pair.id).is_some_and(|earlier| earlier.secret != pair.secret) {
                return Err(format!(
                    "[{}] gives an earlier profile's key id another secret",
                    profile.name
                ));
            }
            keys.insert(pair.id, ClientKey { secret: pair.secret, derived: ArcSwap::default() });
        }
        self.keys.store(Arc::new(keys));
        Ok(())
    }

    fn describe(&self, what: &str) -> String {
        format!("authorize.s3_keys: {}: {what}", self.file.display())
    }

    /// `None` if there is no such key.
    pub fn with_key<T>(&self, id: &str, use_key: impl FnOnce(&ClientKey) -> T) -> Option<T> {
        self.keys.load().get(id).map(use_key)
    }
}

impl ClientKey {
    /// `scope` is `date/region/s3/aws4_request`.
    pub fn signing_key(&self, scope: &str) -> hmac::Key {
        let root = hmac::Key::new(HMAC_SHA256, format!("AWS4{}", self.secret).as_bytes());
        scope.split('/').fold(root, |key, part| {
            hmac::Key::new(HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
        })
    }

    /// Compares in constant time.
    pub fn has_signed(&self, scope: &str, message: &[u8], signature: &[u8]) -> bool {
        let derived = self.derived.load();
        if let Some((_, key)) = derived.iter().find(|(cached, _)| cached == scope) {
            return hmac::verify(key, message, signature).is_ok();
        }
        let key = self.signing_key(scope);
        let is_right = hmac::verify(&key, message, signature).is_ok();
        // Only a right signature is remembered, so that no stranger can push out a client's keys.
        if is_right {
            let older = derived.iter().take(CACHED_SIGNING_KEYS - 1).cloned();
            self.derived
                .store(Arc::new([(scope.to_owned(), key)].into_iter().chain(older).collect()));
        }
        is_right
    }
}
