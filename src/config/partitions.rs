//! The settings of partitions and their policies.

use super::field::{Checked, Field};

const MOST_PARTITIONS: usize = 64;
/// Shares are added up in millionths, so that 33.3 %, 33.3 % and 33.4 % make exactly the whole.
const WHOLE: u32 = 1_000_000;

#[derive(Clone, Debug, PartialEq)]
pub struct Partition {
    pub name: String,
    /// A fraction of the capacity; all partitions' add up to one.
    pub share: f64,
    pub policy: PolicyKind,
}

impl Partition {
    pub fn policy_settings(&self) -> PolicySettings {
        self.policy.into()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PolicySettings {
    pub kind: PolicyKind,
}

impl From<PolicyKind> for PolicySettings {
    fn from(kind: PolicyKind) -> Self {
        Self { kind }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PolicyKind {
    #[default]
    Generational,
    Lru,
    Clock,
    TwoQueue,
    TinyLfu,
}

pub(super) fn default_partition(share: f64, policy: PolicyKind) -> Partition {
    Partition { name: "default".to_owned(), share, policy }
}

pub(super) fn partitions(field: &Field, policy: &Field) -> Checked<Vec<Partition>> {
    let common = policy.optional(policy_kind)?.unwrap_or(PolicyKind::Generational);
    let fraction = |parts: u32| f64::from(parts) / f64::from(WHOLE);
    let (mut partitions, mut taken) = (Vec::new(), 0);
    for (name, partition) in field.entries()? {
        if name == "default" {
            return Err(partition.fault("is built in, and has the share that the others leave"));
        }
        if partitions.len() + 1 == MOST_PARTITIONS {
            let cause =
                format!("is one too many: {MOST_PARTITIONS} is the most, `default` included");
            return Err(partition.fault(cause));
        }
        let [share, policy] = partition.keys(["share", "policy"])?;
        let parts = share.parse(millionths)?;
        taken += parts;
        if taken > WHOLE {
            let total = f64::from(taken) / f64::from(WHOLE / 100);
            return Err(share.fault(format!("brings the shares to {total}%, which is over 100%")));
        }
        let policy = policy.optional(policy_kind)?.unwrap_or(common);
        partitions.push(Partition { name: name.to_owned(), share: fraction(parts), policy });
    }
    partitions.insert(0, default_partition(fraction(WHOLE - taken), common));
    Ok(partitions)
}

/// The sign is required: a bare `0.5` could be half or half a percent.
fn millionths(text: &str) -> Result<u32, String> {
    let percent = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
    match percent {
        Some(percent @ 0.01..=100.0) => Ok((percent * f64::from(WHOLE / 100)).round() as u32),
        _ => Err("is not a share from 0.01% to 100%; write it like 20%".to_owned()),
    }
}

fn policy_kind(field: &Field) -> Checked<PolicyKind> {
    field.choice(&[
        ("generational", PolicyKind::Generational),
        ("lru", PolicyKind::Lru),
        ("clock", PolicyKind::Clock),
        ("2q", PolicyKind::TwoQueue),
        ("tinylfu", PolicyKind::TinyLfu),
    ])
}
