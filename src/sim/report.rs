//! Results as a table, CSV or JSON.

use serde::{Serialize, Serializer};

use super::capacity::Capacity;
use super::policy::SimulatedPolicy;

/// Requests, and their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub requests: u64,
    pub bytes: u128,
}

impl Totals {
    pub fn add(&mut self, requests: u64, bytes: u64) {
        self.requests += requests;
        self.bytes += u128::from(bytes);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum ReportFormat {
    Table,
    Csv,
    Json,
}

/// Ratios are fractions, with cold misses counted.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct SimulationResult {
    pub policy: String,
    #[serde(serialize_with = "amount")]
    pub capacity: Capacity,
    pub requests: u64,
    pub hits: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
}

fn amount<S: Serializer>(capacity: &Capacity, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u64(capacity.amount())
}

impl SimulationResult {
    pub(super) fn new(
        policy: SimulatedPolicy,
        capacity: Capacity,
        all: Totals,
        hits: Totals,
    ) -> SimulationResult {
        SimulationResult {
            policy: policy.name(),
            capacity,
            requests: all.requests,
            hits: hits.requests,
            hit_ratio: hits.requests as f64 / all.requests.max(1) as f64,
            byte_hit_ratio: hits.bytes as f64 / all.bytes.max(1) as f64,
        }
    }
}

/// Has no final line end.
pub fn report(results: &[SimulationResult], format: ReportFormat) -> serde_json::Result<String> {
    match format {
        ReportFormat::Table => Ok(table(results)),
        ReportFormat::Csv => Ok(csv(results)),
        ReportFormat::Json => serde_json::to_string_pretty(results),
    }
}

fn csv(results: &[SimulationResult]) -> String {
    let rows = results.iter().map(
        |SimulationResult { policy, capacity, requests, hits, hit_ratio, byte_hit_ratio }| {
            format!(
                "\n{policy},{},{requests},{hits},{hit_ratio},{byte_hit_ratio}",
                capacity.amount()
            )
        },
    );
    "policy,capacity,requests,hits,hit_ratio,byte_hit_ratio".to_owned() + &rows.collect::<String>()
}

fn table(results: &[SimulationResult]) -> String {
    let heading = ["policy", "capacity", "requests", "hits", "hit ratio", "byte hit ratio"]
        .map(str::to_owned);
    let percent = |ratio: f64| format!("{:.2} %", 100.0 * ratio);
    let cells = results.iter().map(|result| {
        [
            result.policy.clone(),
            result.capacity.to_string(),
            result.requests.to_string(),
            result.hits.to_string(),
            percent(result.hit_ratio),
            percent(result.byte_hit_ratio),
        ]
    });
    let rows: Vec<[String; 6]> = [heading].into_iter().chain(cells).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or_default();
    let widths: [usize; 6] = std::array::from_fn(width);
    let line = |[policy, figures @ ..]: &[String; 6]| {
        let figures =
            figures.iter().zip(&widths[1..]).map(|(figure, width)| format!("  {figure:>width$}"));
        format!("{policy:<0$}", widths[0]) + &figures.collect::<String>()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reported(format: ReportFormat) -> String {
        let (all, hits) = (Totals { requests: 4, bytes: 100 }, Totals { requests: 1, bytes: 50 });
        report(
            &[SimulationResult::new(SimulatedPolicy::S3Fifo, Capacity::Bytes(2048), all, hits)],
            format,
        )
        .unwrap()
    }

    #[test]
    fn each_format_holds_the_same_figures() {
        let table = "policy   capacity  requests  hits  hit ratio  byte hit ratio\n\
                     s3-fifo   2.0 KiB         4     1    25.00 %         50.00 %";
        assert_eq!(reported(ReportFormat::Table), table);
        let csv =
            "policy,capacity,requests,hits,hit_ratio,byte_hit_ratio\ns3-fifo,2048,4,1,0.25,0.5";
        assert_eq!(reported(ReportFormat::Csv), csv);
        let json = serde_json::json!([
            {"policy": "s3-fifo", "capacity": 2048, "requests": 4, "hits": 1, "hit_ratio": 0.25, "byte_hit_ratio": 0.5}
        ]);
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&reported(ReportFormat::Json)).unwrap(),
            json
        );
    }
}
