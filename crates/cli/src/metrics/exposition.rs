//! Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

/// A gauge's name after `audit_`, and what it means.
pub type Gauge = (&'static str, &'static str);

/// Samples, of which those of one gauge must be printed together.
#[derive(Default)]
pub struct Samples(BTreeMap<Gauge, Vec<(String, f64)>>);

impl Samples {
    /// Adds nothing if there is no value.
    pub fn add(&mut self, gauge: Gauge, labels: &[(&str, &str)], value: Option<f64>) {
        let escaped = |text: &str| text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
        let labels: Vec<_> = labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
        value.into_iter().for_each(|value| self.0.entry(gauge).or_default().push((labels.join(","), value)));
    }

    pub fn with(mut self, more: Self) -> Self {
        more.0.into_iter().for_each(|(gauge, samples)| self.0.entry(gauge).or_default().extend(samples));
        self
    }
}

impl Display for Samples {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for ((name, help), samples) in &self.0 {
            writeln!(f, "# HELP audit_{name} {help}\n# TYPE audit_{name} gauge")?;
            samples.iter().try_for_each(|(labels, value)| writeln!(f, "audit_{name}{{{labels}}} {value}"))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_end_its_line_and_a_gauge_is_described_once() {
        let mut samples = Samples::default();
        samples.add(("up", "Up."), &[("database", "a\"} 1\n\\")], Some(1.0));
        samples.add(("absent", "Absent."), &[], None);
        samples.add(("up", "Up."), &[("database", "b")], Some(0.5));
        let lines = [
            "# HELP audit_up Up.",
            "# TYPE audit_up gauge",
            r#"audit_up{database="a\"} 1\n\\"} 1"#,
            r#"audit_up{database="b"} 0.5"#,
        ];
        assert_eq!(samples.to_string(), lines.join("\n") + "\n");
    }
}
