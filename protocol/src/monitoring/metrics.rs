//! Builds metric families at scrape time, from figures that a role already keeps.

use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

/// Pairs of label name and value.
pub type Labels<'a> = &'a [(&'a str, &'a str)];

/// One scrape's samples. Samples of one name form a family, in whatever order they are added.
#[derive(Default)]
pub struct Metrics {
    families: Vec<MetricFamily>,
}

impl Metrics {
    /// Adds a figure that only grows.
    pub fn counter(&mut self, name: &str, help: &str, labels: Labels, value: f64) {
        let mut counter = Counter::default();
        counter.set_value(value);
        self.add(name, help, MetricType::COUNTER, labels, |metric| metric.set_counter(counter));
    }

    /// Adds a figure that goes up and down.
    pub fn gauge(&mut self, name: &str, help: &str, labels: Labels, value: f64) {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        self.add(name, help, MetricType::GAUGE, labels, |metric| metric.set_gauge(gauge));
    }

    /// Adds a distribution. Each bucket is its upper bound, rising to `f64::INFINITY`, and the
    /// count of that bucket alone.
    pub fn histogram(
        &mut self,
        name: &str,
        help: &str,
        labels: Labels,
        buckets: impl IntoIterator<Item = (f64, u64)>,
        sum: f64,
    ) {
        let (mut total, mut finite) = (0, Vec::new());
        for (bound, count) in buckets {
            total += count;
            if bound.is_finite() {
                let mut bucket = Bucket::default();
                bucket.set_upper_bound(bound);
                bucket.set_cumulative_count(total);
                finite.push(bucket);
            }
        }
        let mut histogram = Histogram::default();
        histogram.set_bucket(finite);
        histogram.set_sample_count(total);
        histogram.set_sample_sum(sum);
        self.add(name, help, MetricType::HISTOGRAM, labels, |metric| {
            metric.set_histogram(histogram)
        });
    }

    pub fn finish(self) -> Vec<MetricFamily> {
        self.families
    }

    fn add(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        labels: Labels,
        fill: impl FnOnce(&mut Metric),
    ) {
        let mut metric = Metric::default();
        metric.set_label(labels.iter().map(label).collect());
        fill(&mut metric);
        let index =
            self.families.iter().rposition(|family| family.name() == name).unwrap_or_else(|| {
                let mut family = MetricFamily::default();
                family.set_name(name.into());
                family.set_help(help.into());
                family.set_field_type(kind);
                self.families.push(family);
                self.families.len() - 1
            });
        self.families[index].mut_metric().push(metric);
    }
}

fn label((name, value): &(&str, &str)) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name((*name).into());
    pair.set_value((*value).into());
    pair
}
