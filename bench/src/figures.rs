//! Medians and percentiles.

use std::time::Duration;

#[derive(Default)]
pub(crate) struct Samples(pub(crate) Vec<f64>);

impl Samples {
    pub(crate) fn push_millis(&mut self, time: Duration) {
        self.0.push(time.as_secs_f64() * 1000.0);
    }

    pub(crate) fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
            .get((sorted.len() * percent).div_ceil(100).saturating_sub(1))
            .copied()
            .unwrap_or(f64::NAN)
    }

    pub(crate) fn median(&self) -> f64 {
        self.percentile(50)
    }

    /// Each over the other's of the same round, which met much the same machine.
    pub(crate) fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect())
    }

    pub(crate) fn print_ratios(&self, name: &str) {
        let [low, median, high] = [25, 50, 75].map(|it| self.percentile(it));
        print(name, format!("median {median:.2}, quartiles {low:.2} and {high:.2}"));
    }

    pub(crate) fn print_times(&self, name: &str) {
        println!(
            "  {name:<52} median {:.2} ms, p99 {:.2} ms, of {}",
            self.median(),
            self.percentile(99),
            self.0.len()
        );
    }

    pub(crate) fn print_rates(&self, name: &str) {
        let (least, most) = (self.percentile(0), self.percentile(100));
        println!("  {name:<52} median {:.0}/s, from {least:.0} to {most:.0}", self.median());
    }
}

pub(crate) fn print(name: &str, value: impl std::fmt::Display) {
    println!("  {name:<52} {value}");
}
