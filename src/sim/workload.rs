//! Generated traffic.

use std::fmt::{self, Display};
use std::str::FromStr;

use fastrand::Rng;

use super::request::TraceRequest;

/// Between two scans come this many ordinary requests for each scanned key.
const REQUESTS_BETWEEN_SCANS: u64 = 4;

/// The exponent usually measured on web traffic lies between 0.6 and 1.
const USUAL_EXPONENT: f64 = 0.9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Workload {
    /// This percentage of the requests goes to this percentage of the keys.
    Hotspot {
        requests: f64,
        keys: f64,
    },
    Zipf {
        exponent: f64,
    },
    Uniform,
    /// Zipf traffic, broken by scans of as many new keys as there are ordinary ones.
    Scan,
    Loop,
}

impl Workload {
    /// `keys` is at least 2.
    pub fn requests(self, keys: u64, count: u64, seed: u64) -> impl Iterator<Item = TraceRequest> {
        let mut dice = Rng::with_seed(seed);
        (0..count).map(move |turn| {
            TraceRequest::new(&[&self.key(keys, turn, &mut dice).to_le_bytes()], 1)
        })
    }

    fn key(self, keys: u64, turn: u64, dice: &mut Rng) -> u64 {
        match self {
            Workload::Hotspot { requests, keys: percent } => {
                let hot = ((keys as f64 * percent / 100.0).round() as u64).clamp(1, keys - 1);
                if dice.f64() * 100.0 < requests { dice.u64(..hot) } else { dice.u64(hot..keys) }
            }
            Workload::Zipf { exponent } => zipf(keys, exponent, dice),
            Workload::Uniform => dice.u64(..keys),
            Workload::Scan
                if turn / keys % (REQUESTS_BETWEEN_SCANS + 1) == REQUESTS_BETWEEN_SCANS =>
            {
                turn
            }
            Workload::Scan => zipf(keys, USUAL_EXPONENT, dice),
            Workload::Loop => turn % keys,
        }
    }
}

/// Draws a rank from zero, in constant memory. A point is drawn under the curve `min(1, x^-s)`,
/// whose area has an inverse, and is kept if it also lies under the steps that the curve covers.
fn zipf(keys: u64, exponent: f64, dice: &mut Rng) -> u64 {
    let (rise, span) = (1.0 - exponent, (keys as f64).ln());
    let tail = if rise == 0.0 { span } else { (rise * span).exp_m1() / rise };
    loop {
        let area = dice.f64() * (1.0 + tail) - 1.0;
        if area <= 0.0 {
            return 0;
        }
        let x = if rise == 0.0 { area } else { (rise * area).ln_1p() / rise }.exp();
        if dice.f64() < (x / (x.floor() + 1.0)).powf(exponent) {
            return (x as u64).min(keys - 1);
        }
    }
}

impl FromStr for Workload {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let within = |text: &str, most: f64| {
            text.parse().ok().filter(|number| (0.0..=most).contains(number))
        };
        match text.split_once(':').map_or((text, None), |(name, shape)| (name, Some(shape))) {
            ("hotspot", shape) => {
                let shares = shape.unwrap_or("80/20").split_once('/');
                let shares = shares
                    .and_then(|(requests, keys)| within(requests, 100.0).zip(within(keys, 100.0)));
                let (requests, keys) = shares.ok_or("write two percentages, like hotspot:80/20")?;
                Ok(Workload::Hotspot { requests, keys })
            }
            ("zipf", shape) => {
                let exponent = shape.map_or(Some(USUAL_EXPONENT), |shape| within(shape, 5.0));
                Ok(Workload::Zipf {
                    exponent: exponent.ok_or("write an exponent from 0 to 5, like zipf:0.9")?,
                })
            }
            ("uniform", None) => Ok(Workload::Uniform),
            ("scan", None) => Ok(Workload::Scan),
            ("loop", None) => Ok(Workload::Loop),
            _ => Err("expected hotspot[:80/20], zipf[:0.9], uniform, scan or loop"),
        }
    }
}

impl Display for Workload {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Workload::Hotspot { requests, keys } => write!(formatter, "hotspot:{requests}/{keys}"),
            Workload::Zipf { exponent } => write!(formatter, "zipf:{exponent}"),
            Workload::Uniform => formatter.write_str("uniform"),
            Workload::Scan => formatter.write_str("scan"),
            Workload::Loop => formatter.write_str("loop"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(workload: &str, keys: u64, count: u64) -> Vec<u64> {
        let (workload, mut dice) = (workload.parse::<Workload>().unwrap(), Rng::with_seed(1));
        (0..count).map(|turn| workload.key(keys, turn, &mut dice)).collect()
    }

    fn share(drawn: &[u64], is_counted: impl Fn(u64) -> bool) -> f64 {
        drawn.iter().filter(|&&key| is_counted(key)).count() as f64 / drawn.len() as f64
    }

    #[test]
    fn a_hotspot_gets_its_share() {
        let drawn = keys("hotspot:70/20", 1000, 40_000);
        assert!((share(&drawn, |key| key < 200) - 0.7).abs() < 0.01);
        assert_eq!(drawn.iter().max(), Some(&999));
    }

    #[test]
    fn zipf_ranks_follow_the_power_law() {
        for (workload, exponent) in
            [("uniform", 0.0), ("zipf:0", 0.0), ("zipf", 0.9), ("zipf:1", 1.0), ("zipf:2", 2.0)]
        {
            let drawn = keys(workload, 8, 40_000);
            let weight = |rank: u64| (rank as f64 + 1.0).powf(-exponent);
            for rank in 0..8 {
                let expected = weight(rank) / (0..8).map(weight).sum::<f64>();
                assert!(
                    (share(&drawn, |key| key == rank) - expected).abs() < 0.01,
                    "{workload}, rank {rank}"
                );
            }
        }
    }

    #[test]
    fn a_loop_repeats_and_a_scan_never_does() {
        assert_eq!(keys("loop", 3, 7), [0, 1, 2, 0, 1, 2, 0]);
        let scanned: Vec<u64> = keys("scan", 3, 30).into_iter().filter(|&key| key >= 3).collect();
        assert_eq!(scanned, [12, 13, 14, 27, 28, 29]);
    }

    #[test]
    fn an_impossible_shape_is_refused() {
        for text in ["hotspot:80", "hotspot:120/20", "zipf:-1", "zipf:NaN", "loop:3", "gauss"] {
            assert!(text.parse::<Workload>().is_err(), "{text}");
        }
    }
}
