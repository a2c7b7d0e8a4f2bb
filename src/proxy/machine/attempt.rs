//! What changes when a request starts again, so that it does not meet the same obstacle twice.

use crate::cache::Version;

/// After this many attempts a request is passed through. Two are usual when it has waited for
/// another variant, or when the object has changed under it.
pub const MOST_ATTEMPTS: u8 = 6;

/// Without a strong validator, a missing block costs a new version. An object up to this long is
/// then fetched whole, which serves any later range; a longer one only around the wanted range.
const WORTH_FETCHING_WHOLE: u64 = 8 << 20;

/// Why a request starts again. Each stands for the event of the same name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Restart {
    NotShared(Withheld),
    CacheChanged,
    VersionChanged(Version),
    BlockLost { version: Version, length: Option<u64> },
}

/// Why a request may not have the answer that it waited for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Withheld {
    /// It is for one client only, and the answer to this one would be too.
    Personal,
    /// It is for a client with other credentials.
    OtherCredentials,
    /// It is for another variant, or has been purged since.
    OtherVariant,
}

/// What an attempt may take from other requests. It only ever narrows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reuse {
    /// What is stored, and what another request is fetching.
    Anything,
    /// The same, except a version that could not be sent.
    AllBut(Version),
    /// What is stored. It waits for no other request's fetch.
    OnlyStored,
    /// Only the answer to a fetch of its own.
    Nothing,
}

impl Reuse {
    pub fn allows(self, version: Version) -> bool {
        self != Self::Nothing && self != Self::AllBut(version)
    }

    pub fn collapses(self) -> bool {
        matches!(self, Self::Anything | Self::AllBut(_))
    }

    fn without_version(self, version: Version) -> Self {
        if self == Self::Anything { Self::AllBut(version) } else { Self::Nothing }
    }

    fn without_collapsing(self) -> Self {
        if matches!(self, Self::Anything | Self::OnlyStored) {
            Self::OnlyStored
        } else {
            Self::Nothing
        }
    }
}

/// How the client's request is put to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestForm {
    /// Without its conditions, and with its range widened to whole blocks.
    Blocks,
    /// Without its conditions or its range.
    Whole,
    /// As it came, because the client signed it or the answer will probably not be stored.
    Verbatim,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attempt {
    number: u8,
    /// Why the attempt before this one ended.
    pub cause: Option<Restart>,
    pub reuse: Reuse,
    pub form: RequestForm,
}

impl Attempt {
    pub const FIRST: Self =
        Self { number: 1, cause: None, reuse: Reuse::Anything, form: RequestForm::Blocks };

    /// The next attempt, unless this was the last.
    pub fn after(self, cause: Restart) -> Option<Self> {
        let Self { number, reuse, form, .. } = self;
        let (reuse, form) = match cause {
            Restart::CacheChanged | Restart::NotShared(Withheld::OtherVariant) => (reuse, form),
            // Its own answer may be one that can be shared, so it waits for one more fetch at most.
            Restart::NotShared(Withheld::OtherCredentials) if self.cause != Some(cause) => {
                (reuse, form)
            }
            Restart::NotShared(_) => (reuse.without_collapsing(), form),
            Restart::VersionChanged(version) => (reuse.without_version(version), form),
            Restart::BlockLost { version, length } => {
                let has_failed_before = matches!(reuse, Reuse::AllBut(_) | Reuse::Nothing);
                let is_long = length.is_some_and(|length| length > WORTH_FETCHING_WHOLE);
                let form = if is_long && !has_failed_before { form } else { RequestForm::Whole };
                (reuse.without_version(version), form)
            }
        };
        let next = Self { number: number + 1, cause: Some(cause), reuse, form };
        (number < MOST_ATTEMPTS).then_some(next)
    }
}
