//! A sweep's records as Markdown and CSV tables.

use std::collections::BTreeMap;
use std::path::Path;

use special::Beta;

use super::grid::Cell;
use super::{Record, Status};
use crate::error::Result;
use crate::eval::AgentScore;
use crate::files;
use crate::numeric::mean_and_deviation;

/// A number that is read from each record, and has a table of its own.
struct Metric {
    name: &'static str,
    title: &'static str,
    decimals: usize,
    read: fn(&Record) -> Option<f64>,
}

const METRICS: [Metric; 8] = [
    Metric {
        name: "team_return",
        title: "Team return",
        decimals: 1,
        read: |record| Some(record.returns.as_ref()?.team_return),
    },
    Metric {
        name: "best_evaluation",
        title: "Team return at the best of the evaluations on the way",
        decimals: 1,
        read: |record| record.curve.iter().map(|&(_, team_return)| team_return).reduce(f64::max),
    },
    Metric {
        name: "win_rate",
        title: "Win rate",
        decimals: 2,
        read: |record| record.returns.as_ref()?.win_rate,
    },
    Metric {
        name: "subtask_accuracy",
        title: "Subtask accuracy",
        decimals: 2,
        read: |record| over_agents(record, |score| score.subtask_accuracy).filter(|_| record.labelled > 0.0),
    },
    Metric {
        name: "matched_subtask_accuracy",
        title: "Subtask accuracy without labels, under the best renaming",
        decimals: 2,
        read: |record| {
            over_agents(record, |score| score.matched_subtask_accuracy)
                .filter(|_| record.labelled == 0.0 && !record.method.is_flat())
        },
    },
    Metric {
        name: "log_likelihood",
        title: "Test log-likelihood a step",
        decimals: 2,
        read: |record| over_agents(record, |score| Some(score.log_likelihood)),
    },
    Metric {
        name: "seconds",
        title: "Wall time in seconds",
        decimals: 0,
        read: |record| Some(record.seconds),
    },
    Metric {
        name: "cpu_seconds",
        title: "Processor time in seconds",
        decimals: 0,
        read: |record| record.cpu_seconds,
    },
];

fn over_agents(record: &Record, read: fn(&AgentScore) -> Option<f64>) -> Option<f64> {
    let values: Vec<f64> = record.scores.iter().filter_map(read).collect();
    (!values.is_empty()).then(|| mean_and_deviation(values.into_iter()).0)
}

/// A sweep's results: for each method and domain, the mean over seeds and its 95 % interval.
#[derive(Clone, Debug)]
pub struct Tables {
    pub(crate) rows: Vec<String>,
    pub(crate) domains: Vec<String>,
    /// By row and domain.
    entries: BTreeMap<(String, String), Entry>,
}

#[derive(Clone, Debug, Default)]
struct Entry {
    planned: usize,
    records: Vec<Record>,
    /// Published values, by the name of their metric.
    reference: BTreeMap<String, String>,
}

/// A metric's mean over runs.
struct Estimate {
    count: usize,
    mean: f64,
    /// Half the width of Student's 95 % interval, or `None` for a single run.
    margin: Option<f64>,
}

impl Entry {
    fn done(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| record.status == Status::Done)
    }

    fn estimate(&self, metric: &Metric) -> Option<Estimate> {
        let values: Vec<f64> = self.done().filter_map(metric.read).collect();
        let count = values.len();
        let (mean, deviation) = mean_and_deviation(values.into_iter());
        let margin = (count > 1).then(|| student_quantile(count - 1) * deviation / (count as f64).sqrt());
        (count > 0).then_some(Estimate { count, mean, margin })
    }

    fn text(&self, metric: &Metric) -> String {
        let Metric { name, decimals, .. } = *metric;
        let ours = match (self.estimate(metric), self.records.first().map(|record| &record.status)) {
            (Some(Estimate { count, mean, margin }), _) => {
                let margin = margin.map_or(String::new(), |margin| format!(" ± {margin:.decimals$}"));
                let missing = if count < self.planned {
                    format!(" ({count} of {} seeds)", self.planned)
                } else {
                    String::new()
                };
                format!("{mean:.decimals$}{margin}{missing}")
            }
            (None, None) => "not run".into(),
            (None, Some(Status::Failed(_))) => "failed".into(),
            (None, _) => "n/a".into(),
        };
        self.reference.get(name).map_or(ours.clone(), |theirs| format!("{ours} [{theirs}]"))
    }
}

/// The 97.5th percentile of Student's t.
fn student_quantile(freedom: usize) -> f64 {
    let half = freedom as f64 / 2.0;
    let point = 0.05.inv_inc_beta(half, 0.5, half.ln_beta(0.5));
    (freedom as f64 * (1.0 - point) / point).sqrt()
}

impl Tables {
    pub(super) fn new(cells: &[Cell<'_>], records: Vec<Option<Record>>) -> Self {
        let mut tables = Self { rows: Vec::new(), domains: Vec::new(), entries: BTreeMap::new() };
        for (cell, record) in cells.iter().zip(records) {
            let (row, domain) = (cell.row(), cell.domain.name.clone());
            for (names, name) in [(&mut tables.rows, &row), (&mut tables.domains, &domain)] {
                if !names.contains(name) {
                    names.push(name.clone());
                }
            }
            let reference = cell
                .domain
                .reference
                .iter()
                .filter_map(|(metric, rows)| Some((metric.clone(), rows.get(&row)?.clone())))
                .collect();
            let entry = tables
                .entries
                .entry((row, domain))
                .or_insert_with(|| Entry { reference, ..Entry::default() });
            entry.planned += 1;
            entry.records.extend(record);
        }
        tables
    }

    fn entry(&self, row: &str, domain: &str) -> &Entry {
        &self.entries[&(row.into(), domain.into())]
    }

    /// The mean learning curve of a row on a domain, over the steps that all its runs share.
    #[cfg(feature = "report")]
    pub(crate) fn curve(&self, row: &str, domain: &str) -> Vec<(f64, f64)> {
        let curves: Vec<_> = self.entry(row, domain).done().map(|record| &record.curve).collect();
        let point = |index: usize| {
            (curves[0][index].0 as f64, mean_and_deviation(curves.iter().map(|curve| curve[index].1)).0)
        };
        (0..curves.iter().map(|curve| curve.len()).min().unwrap_or(0)).map(point).collect()
    }

    /// One table for each metric that any run has.
    pub fn markdown(&self) -> String {
        let mut text =
            "Each cell is the mean over seeds ± its 95 % interval, then any published figure in brackets.\n"
                .to_owned();
        for metric in &METRICS {
            if self.entries.values().all(|entry| entry.estimate(metric).is_none()) {
                continue;
            }
            text += &format!(
                "\n### {}\n\n| | {} |\n|{}\n",
                metric.title,
                self.domains.join(" | "),
                " --- |".repeat(self.domains.len() + 1)
            );
            for row in &self.rows {
                let entries = self.domains.iter().map(|domain| self.entry(row, domain));
                let worth_showing = |entry: &Entry| {
                    entry.estimate(metric).is_some() || entry.reference.contains_key(metric.name)
                };
                if metric.name == "team_return" || entries.clone().any(worth_showing) {
                    text += &format!(
                        "| {row} | {} |\n",
                        entries.map(|entry| entry.text(metric)).collect::<Vec<_>>().join(" | ")
                    );
                }
            }
        }
        for record in self.entries.values().flat_map(|entry| &entry.records) {
            if let Status::Failed(error) = &record.status {
                text += &format!("\n`{}` failed: {}\n", record.id, error.lines().next().unwrap_or_default());
            }
        }
        text
    }

    /// The results as CSV, with one line for each domain, method, fraction of labels and metric.
    pub fn csv(&self) -> String {
        let mut text = "domain,method,labelled,figure,runs,mean,ci95\n".to_owned();
        for ((_, domain), entry) in &self.entries {
            for metric in &METRICS {
                let Some(Estimate { count, mean, margin }) = entry.estimate(metric) else { continue };
                let name = metric.name;
                let Record { method, labelled, .. } = &entry.records[0];
                let margin = margin.map_or(String::new(), |margin| format!("{margin:.4}"));
                text += &format!(
                    "{},{},{labelled},{name},{count},{mean:.4},{margin}\n",
                    crate::text::guard_cell(domain),
                    method.name()
                );
            }
        }
        text
    }

    /// Writes `results.md` and `results.csv` into a folder.
    ///
    /// # Errors
    /// If either file cannot be written.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<()> {
        files::write(&folder.as_ref().join("results.md"), self.markdown().as_bytes())?;
        files::write(&folder.as_ref().join("results.csv"), self.csv().as_bytes())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn student_quantiles_match_the_printed_table() {
        for (freedom, expected) in [(1, 12.706), (2, 4.303), (9, 2.262), (100, 1.984)] {
            assert!((super::student_quantile(freedom) - expected).abs() < 1e-3);
        }
    }
}
