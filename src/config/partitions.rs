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
    pub optimize: Optimize,
}

impl Partition {
    pub fn policy_settings(&self) -> PolicySettings {
        PolicySettings { kind: self.policy, optimize: self.optimize }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PolicySettings {
    pub kind: PolicyKind,
    pub optimize: Optimize,
}

/// Which hit ratio `generational` aims for when objects differ in size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Optimize {
    /// Both, with a mild preference for small objects
    #[default]
    Balanced,
    /// The share of the requests that are hits
    Requests,
    /// The share of the bytes that are served from the cache
    Bytes,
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

pub(super) fn default_partition(share: f64, settings: PolicySettings) -> Partition {
    let PolicySettings { kind: policy, optimize } = settings;
    Partition { name: "default".to_owned(), share, policy, optimize }
}

pub(super) fn partitions(
    field: &Field,
    policy: &Field,
    optimize: &Field,
) -> Checked<Vec<Partition>> {
    let common = policy_settings(policy, optimize, PolicySettings::default())?;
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
        let [share, policy, optimize] = partition.keys(["share", "policy", "optimize"])?;
        let parts = share.parse(millionths)?;
        taken += parts;
        if taken > WHOLE {
            let total = f64::from(taken) / f64::from(WHOLE / 100);
            return Err(share.fault(format!("brings the shares to {total}%, which is over 100%")));
        }
        let PolicySettings { kind: policy, optimize } =
            policy_settings(&policy, &optimize, common)?;
        partitions.push(Partition {
            name: name.to_owned(),
            share: fraction(parts),
            policy,
            optimize,
        });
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

fn policy_settings(
    policy: &Field,
    optimize: &Field,
    inherited: PolicySettings,
) -> Checked<PolicySettings> {
    let aim = |field: &Field| {
        field.choice(&[
            ("balanced", Optimize::Balanced),
            ("requests", Optimize::Requests),
            ("bytes", Optimize::Bytes),
        ])
    };
    Ok(PolicySettings {
        kind: policy.optional(policy_kind)?.unwrap_or(inherited.kind),
        optimize: optimize.optional(aim)?.unwrap_or(inherited.optimize),
    })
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

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Config;

    fn aims(settings: &str) -> Result<Vec<Optimize>, String> {
        let rest = "storage: {devices: [{path: a, size: 1GiB}]}\n\
                    origins: {o: {url: 'http://127.0.0.1:1'}}\nroutes: [{origin: o}]";
        let config = Config::from_yaml(&format!("{settings}\n{rest}"), Path::new("/"));
        let partitions = config.map_err(|error| error.to_string())?.partitions;
        Ok(partitions.iter().map(|partition| partition.policy_settings().optimize).collect())
    }

    #[test]
    fn a_partition_inherits_what_the_cache_optimizes_for() {
        use Optimize::*;
        let partitions = "partitions: {a: {share: 1%}, b: {share: 1%, optimize: requests}}";
        assert_eq!(aims(partitions), Ok(vec![Balanced, Balanced, Requests]));
        assert_eq!(
            aims(&format!("optimize: bytes\n{partitions}")),
            Ok(vec![Bytes, Bytes, Requests])
        );
        assert!(aims("optimize: request").unwrap_err().contains("did you mean `requests`?"));
    }
}
