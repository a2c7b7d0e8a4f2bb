//! Which objects are asked for, in what order. All of it is seeded: every proxy gets the same.

use fastrand::Rng;

use crate::object::Object;
use crate::{KIB, MIB};

/// Within the 0.7 to 1.0 popularly found for web objects.
const ZIPF_EXPONENT: f64 = 0.9;
/// Image sizes are log-normal: thumbnails are common, and a few photographs hold most bytes.
const MEDIAN_IMAGE: f64 = 24.0 * KIB as f64;
const IMAGE_SIGMA: f64 = 1.1;
/// Follows from the two above.
pub const MEAN_IMAGE: u64 = 44 * KIB;

/// Objects of one size with consecutive keys.
#[derive(Clone, Copy)]
pub struct ObjectSet {
    pub first: u64,
    pub count: u64,
    pub size: u64,
}

impl ObjectSet {
    /// Each object once, in the order of their keys.
    pub fn once(self) -> impl Iterator<Item = Object> {
        (self.first..self.first + self.count).map(move |key| Object { key, size: self.size })
    }

    /// One of `parts` sets that make this one up.
    pub fn part(self, number: u64, parts: u64) -> Self {
        let [start, end] = [number, number + 1].map(|number| self.count * number / parts);
        Self { first: self.first + start, count: end - start, ..self }
    }

    /// Repeats the set in one shuffled order. An object returns only after all the others, so
    /// neither read-ahead nor recency helps.
    pub fn shuffled_cycle(self) -> impl Iterator<Item = Object> {
        let mut keys: Vec<_> = self.once().collect();
        Rng::with_seed(1).shuffle(&mut keys);
        (0..keys.len()).cycle().map(move |position| keys[position])
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Pattern {
    /// Popularity falls with rank to the power 0.9
    Zipf,
    /// A fifth of the objects get four fifths of the requests
    Hotspot,
    Uniform,
}

impl Pattern {
    pub fn images(self, count: u64) -> impl Iterator<Item = Object> {
        let mut rng = Rng::with_seed(2);
        let mut total = 0.0;
        let mut cumulative = Vec::new();
        if matches!(self, Self::Zipf) {
            cumulative.extend((1..=count).map(|rank| {
                total += (rank as f64).powf(-ZIPF_EXPONENT);
                total
            }));
        }
        let hot = count.div_ceil(5);
        std::iter::repeat_with(move || {
            image(match self {
                Self::Zipf => {
                    let drawn = rng.f64() * total;
                    cumulative.partition_point(|&sum| sum < drawn) as u64
                }
                Self::Hotspot if hot == count || rng.f64() < 0.8 => rng.u64(..hot),
                Self::Hotspot => rng.u64(hot..count),
                Self::Uniform => rng.u64(..count),
            })
        })
    }
}

/// Ends every `period` requests with `length` for images that are never asked for again.
pub fn with_scans(
    mut popular: impl Iterator<Item = Object>,
    period: u64,
    length: u64,
) -> impl Iterator<Item = Object> {
    (0..).map_while(move |position: u64| {
        let scanning = position % period >= period - length;
        if scanning { Some(image(u64::MAX - position)) } else { popular.next() }
    })
}

/// Zipf traffic whose popularity moves. Every `period` requests a new image takes over each rank,
/// and the ranks change at different times.
pub fn drifting_zipf(count: u64, period: u64) -> impl Iterator<Item = Object> {
    Pattern::Zipf.images(count).zip(0..).map(move |(Object { key: rank, .. }, position)| {
        let generation = (position + Rng::with_seed(!rank).u64(..period)) / period;
        image(generation * count + rank)
    })
}

/// The image with that key, whose size follows from the key.
pub fn image(key: u64) -> Object {
    let mut rng = Rng::with_seed(key);
    // Box and Muller's transform.
    let radius = (-2.0 * (1.0 - rng.f64()).ln()).sqrt();
    let normal = radius * (std::f64::consts::TAU * rng.f64()).cos();
    let size = (MEDIAN_IMAGE * (IMAGE_SIGMA * normal).exp()) as u64;
    Object { key, size: size.clamp(KIB, 4 * MIB) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pattern_gives_the_first_fifth_its_share() {
        let weight = |ranks: u32| (1..=ranks).map(|rank| f64::from(rank).powf(-0.9)).sum::<f64>();
        let zipf = weight(200) / weight(1000);
        for (pattern, share) in
            [(Pattern::Zipf, zipf), (Pattern::Hotspot, 0.8), (Pattern::Uniform, 0.2)]
        {
            let hot = pattern.images(1000).take(20_000).filter(|image| image.key < 200).count();
            assert!((hot as f64 / 20_000.0 - share).abs() < 0.01, "{hot} against {share}");
        }
    }

    #[test]
    fn the_parts_of_a_set_make_it_up() {
        let set = ObjectSet { first: 7, count: 100, size: 1 };
        assert!((0..9).flat_map(|number| set.part(number, 9).once()).eq(set.once()));
    }

    #[test]
    fn images_have_the_stated_mean() {
        let mean = (0..100_000).map(|key| image(key).size).sum::<u64>() / 100_000;
        assert!(mean.abs_diff(MEAN_IMAGE) < KIB, "{mean}");
    }

    #[test]
    fn a_drifting_image_is_popular_for_one_period() {
        let keys: Vec<_> = drifting_zipf(100, 5000).take(15_000).map(|image| image.key).collect();
        let in_first_period = |key| keys[..5000].contains(key);
        assert!(keys[5000..5100].iter().filter(|key| in_first_period(*key)).count() > 90);
        assert!(!keys[10_000..].iter().any(in_first_period));
    }
}
