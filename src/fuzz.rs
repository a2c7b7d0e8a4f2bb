//! The fuzz targets, which `fuzz/README.md` describes. Each lives beside the parser that it tries.

pub use crate::cache::fuzz::heads;
pub use crate::config::fuzz::settings;
pub use crate::disk::fuzz::{checkpoints, journals, records, superblocks};
pub use crate::origin::fuzz::{aws_chunks, locations};
pub use crate::route::fuzz::{bulk_deletes, routes, signatures};
pub use crate::rules::fuzz::{caching, dates, ranges};
pub use crate::server::fuzz::{framings, proxy_headers};
pub use crate::sim::fuzz::{access_logs, traces};
pub use crate::store::entries;

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    /// Enough to keep the targets and their properties true as the code changes.
    const ROUNDS: u64 = 100;

    /// The entries of a libFuzzer dictionary: one a line, quoted, with `\xNN`, `\\` and `\"`.
    fn words(dictionary: &str) -> Vec<Vec<u8>> {
        let unescaped = |word: &str| {
            let escapes = [("%", "%25"), (r"\\", "%5c"), (r#"\""#, "\""), (r"\x", "%")];
            let word = escapes.iter().fold(word.to_owned(), |word, (a, b)| word.replace(a, b));
            percent_encoding::percent_decode_str(&word).collect()
        };
        let entries = dictionary.lines().filter_map(|l| l.strip_prefix('"')?.strip_suffix('"'));
        entries.map(unescaped).collect()
    }

    fn try_target(target: fn(&[u8]), dictionary: &str) {
        let words = words(dictionary);
        assert!(!words.is_empty());
        for seed in 0..ROUNDS {
            let (mut random, mut input) = (fastrand::Rng::with_seed(seed), Vec::new());
            for _ in 0..=random.u64(..=seed / 4) {
                match random.u8(..8) {
                    0 => input.push(random.u8(..)),
                    _ => input.extend(random.choice(&words).unwrap()),
                }
            }
            assert!(catch_unwind(|| target(&input)).is_ok(), "on b\"{}\"", input.escape_ascii());
        }
    }

    macro_rules! each_holds_on_seeded_input {
        ($($target:ident: $dictionary:literal,)*) => {$(
            #[test]
            fn $target() {
                let dictionary = include_str!(concat!("../fuzz/dictionaries/", $dictionary));
                try_target(super::$target, dictionary);
            }
        )*};
    }

    each_holds_on_seeded_input! {
        access_logs: "urls",
        aws_chunks: "chunks",
        bulk_deletes: "xml",
        caching: "headers",
        checkpoints: "numbers",
        dates: "dates",
        entries: "numbers",
        framings: "requests",
        heads: "numbers",
        journals: "numbers",
        locations: "urls",
        proxy_headers: "requests",
        ranges: "ranges",
        records: "numbers",
        routes: "urls",
        settings: "settings",
        signatures: "signatures",
        superblocks: "numbers",
        traces: "traces",
    }
}
