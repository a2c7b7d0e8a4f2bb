//! The registry of every series, and its Prometheus text.
//!
//! Asking twice for a series gives the same one, so a reload keeps counting where it was.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::proto::{self, LabelPair, MetricFamily, MetricType};
use prometheus::{Gauge, TextEncoder};

use super::striped::{Counter, Histogram};

type Labels = Vec<(String, String)>;
type Refresh = Arc<dyn Fn() + Send + Sync>;

#[derive(Clone, Default)]
pub struct Metrics(Arc<Mutex<Registry>>);

#[derive(Default)]
struct Registry {
    counters: Families<Counter>,
    gauges: Families<Gauge>,
    histograms: Families<Histogram>,
    refreshes: Vec<Refresh>,
}

impl Metrics {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn counter(&self, name: &str, help: &str, labels: &[(&str, &str)]) -> Counter {
        self.0.lock().counters.series(name, help, labels, Counter::default)
    }

    pub fn gauge(&self, name: &str, help: &str, labels: &[(&str, &str)]) -> Gauge {
        // The gauge is only a cell here: its name and help are the family's.
        #[expect(clippy::expect_used, reason = "the name is a valid literal")]
        let cell = || Gauge::new("cell", "cell").expect("a valid name");
        self.0.lock().gauges.series(name, help, labels, cell)
    }

    pub fn histogram(&self, name: &str, help: &str, labels: &[(&str, &str)]) -> Histogram {
        self.0.lock().histograms.series(name, help, labels, Histogram::default)
    }

    /// Has `refresh` called before each scrape, for gauges that are cheaper to read than to keep.
    pub fn before_scrape(&self, refresh: impl Fn() + Send + Sync + 'static) {
        self.0.lock().refreshes.push(Arc::new(refresh));
    }

    pub fn render(&self) -> String {
        let refreshes = self.0.lock().refreshes.clone();
        refreshes.iter().for_each(|refresh| refresh());

        let registry = self.0.lock();
        let counters = registry.counters.collect(MetricType::COUNTER, |counter, metric| {
            let mut value = proto::Counter::default();
            value.set_value(counter.get() as f64);
            metric.set_counter(value);
        });
        let gauges = registry.gauges.collect(MetricType::GAUGE, |gauge, metric| {
            let mut value = proto::Gauge::default();
            value.set_value(gauge.get());
            metric.set_gauge(value);
        });
        let histograms = registry.histograms.collect(MetricType::HISTOGRAM, |histogram, metric| {
            metric.set_histogram(histogram.snapshot());
        });
        drop(registry);

        let mut families: Vec<_> = [counters, gauges, histograms].into_iter().flatten().collect();
        families.sort_by(|a, b| a.name().cmp(b.name()));
        // The encoder refuses only a family without a name or a series, and we make none.
        TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    }
}

struct Family<T> {
    help: String,
    series: BTreeMap<Labels, T>,
}

struct Families<T>(BTreeMap<String, Family<T>>);

impl<T> Default for Families<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Clone> Families<T> {
    fn series(&mut self, name: &str, help: &str, labels: &[(&str, &str)], new: fn() -> T) -> T {
        let family = self.0.entry(name.to_owned());
        let family =
            family.or_insert_with(|| Family { help: help.into(), series: BTreeMap::new() });
        let labels = labels.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        family.series.entry(labels).or_insert_with(new).clone()
    }

    fn collect(&self, kind: MetricType, read: fn(&T, &mut proto::Metric)) -> Vec<MetricFamily> {
        let pair = |(name, value): &(String, String)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.clone());
            pair.set_value(value.clone());
            pair
        };
        let metric = |(labels, series): (&Labels, &T)| {
            let mut metric = proto::Metric::from_label(labels.iter().map(pair).collect());
            read(series, &mut metric);
            metric
        };
        let family = |(name, family): (&String, &Family<T>)| {
            let mut collected = MetricFamily::default();
            collected.set_name(name.clone());
            collected.set_help(family.help.clone());
            collected.set_field_type(kind);
            collected.set_metric(family.series.iter().map(metric).collect());
            collected
        };
        self.0.iter().map(family).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_series_asked_for_again_sums_every_thread() {
        let metrics = Metrics::new();
        std::thread::scope(|scope| {
            for _ in 0..20 {
                scope.spawn(|| metrics.counter("a_total", "As.", &[("kind", "x\"y")]).add(3));
            }
        });
        let expected = "# HELP a_total As.\n# TYPE a_total counter\na_total{kind=\"x\\\"y\"} 60\n";
        assert_eq!(metrics.render(), expected);
    }

    #[test]
    fn a_bucket_includes_its_bound() {
        let metrics = Metrics::new();
        let histogram = metrics.histogram("t_seconds", "Times.", &[]);
        for microseconds in [25, 26, 500_000_000] {
            histogram.observe(Duration::from_micros(microseconds));
        }
        let text = metrics.render();
        for line in ["\"0.000025\"} 1", "\"0.000035\"} 2", "\"120\"} 2", "\"+Inf\"} 3"] {
            assert!(text.contains(line), "{line} in {text}");
        }
        assert!(text.contains("t_seconds_sum 500.000051"));
    }

    #[test]
    fn gauges_are_refreshed_before_a_scrape() {
        let metrics = Metrics::new();
        let gauge = metrics.gauge("level", "A level.", &[]);
        metrics.before_scrape(move || gauge.add(1.5));
        assert!(metrics.render().ends_with("level 1.5\n"));
        assert!(metrics.render().ends_with("level 3\n"));
    }
}
