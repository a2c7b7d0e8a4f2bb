//! A little memory of how earlier fetches went. Each kind of hint has a small table with one slot
//! for each hash, so a collision only loses a hint.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::cache::{ObjectId, Version};
use crate::rules::{Timestamp, Unstorable};

const SLOTS: usize = 128;

/// How long a personal answer keeps requests like its own from waiting for each other.
const PERSONAL_FOR: Duration = Duration::from_secs(30);

/// The longest fetch that reading ahead grows to.
const LONGEST_READ_AHEAD: u64 = 8 << 20;

/// Requests of one class are likely to get the same kind of answer, shared or personal.
#[derive(Clone, Copy, PartialEq)]
pub struct RequestClass {
    pub is_head: bool,
    pub has_authorization: bool,
    pub has_cookie: bool,
}

impl RequestClass {
    fn bit(self) -> u8 {
        let Self { is_head, has_authorization, has_cookie } = self;
        1 << (u8::from(is_head) | u8::from(has_authorization) << 1 | u8::from(has_cookie) << 2)
    }
}

#[derive(Default)]
pub struct FetchHints {
    unstored: HintTable<UnstoredAnswer>,
    /// The bytes that were last fetched of a version.
    runs: HintTable<(Version, Range<u64>)>,
    retry_after: HintTable<Timestamp>,
}

/// The last answer for an object that could not be stored.
struct UnstoredAnswer {
    reason: Unstorable,
    /// A bit for each class of request whose last answer was a personal success.
    personal_for: u8,
    when: Instant,
}

impl FetchHints {
    pub fn expects_personal(&self, object: ObjectId, class: RequestClass) -> bool {
        self.unstored.get(object).is_some_and(|answer| {
            answer.personal_for & class.bit() != 0 && answer.when.elapsed() < PERSONAL_FOR
        })
    }

    pub fn why_not_stored(&self, object: ObjectId) -> Option<Unstorable> {
        self.unstored.get(object).map(|answer| answer.reason)
    }

    /// `stays_personal` says whether the next answer to this class will probably be personal too.
    pub fn note_unstored(
        &mut self,
        object: ObjectId,
        class: RequestClass,
        reason: Unstorable,
        stays_personal: bool,
    ) {
        let others = self.unstored.get(object).map_or(0, |last| last.personal_for & !class.bit());
        let personal_for = others | if stays_personal { class.bit() } else { 0 };
        self.unstored.insert(object, UnstoredAnswer { reason, personal_for, when: Instant::now() });
    }

    pub fn note_stored(&mut self, object: ObjectId, class: RequestClass) {
        if let Some(mut last) = self.unstored.remove(object) {
            last.personal_for &= !class.bit();
            if last.personal_for != 0 {
                self.unstored.insert(object, last);
            }
        }
    }

    /// The object has changed, so its last answers say nothing about it.
    pub fn forget(&mut self, object: ObjectId) {
        self.unstored.remove(object);
        self.retry_after.remove(object);
    }

    pub fn is_backing_off(&self, object: ObjectId, now: Timestamp) -> bool {
        self.retry_after.get(object).is_some_and(|&end| now < end)
    }

    pub fn note_retry_after(&mut self, object: ObjectId, end: Timestamp) {
        self.retry_after.insert(object, end);
    }

    /// How much to fetch at least from `start`: twice the last run if this one continues it, so a
    /// player that asks for a film in small ranges soon costs one request for many of them.
    pub fn read_ahead(&self, object: ObjectId, version: Version, start: u64) -> u64 {
        match self.runs.get(object) {
            Some((of, last)) if *of == version && last.end == start => {
                (last.end - last.start).saturating_mul(2).min(LONGEST_READ_AHEAD)
            }
            _ => 0,
        }
    }

    pub fn note_run(&mut self, object: ObjectId, version: Version, run: Range<u64>) {
        self.runs.insert(object, (version, run));
    }
}

struct HintTable<T>(Box<[Option<(ObjectId, T)>]>);

impl<T> Default for HintTable<T> {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| None).collect())
    }
}

impl<T> HintTable<T> {
    fn get(&self, object: ObjectId) -> Option<&T> {
        self.0[slot(object)].as_ref().filter(|(of, _)| *of == object).map(|(_, hint)| hint)
    }

    fn insert(&mut self, object: ObjectId, hint: T) {
        self.0[slot(object)] = Some((object, hint));
    }

    fn remove(&mut self, object: ObjectId) -> Option<T> {
        self.0[slot(object)].take_if(|(of, _)| *of == object).map(|(_, hint)| hint)
    }
}

fn slot(object: ObjectId) -> usize {
    object.short() as usize % SLOTS
}
