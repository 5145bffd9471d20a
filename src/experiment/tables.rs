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

/// A figure's name, its table's title, its decimals, and how to get it from a record.
type Figure = (&'static str, &'static str, usize, fn(&Record) -> Option<f64>);

const FIGURES: [Figure; 8] = [
    ("team_return", "Team return", 1, |record| Some(record.returns.as_ref()?.team_return)),
    ("best_evaluation", "Team return at the best of the evaluations on the way", 1, |record| {
        record.curve.iter().map(|point| point.1).reduce(f64::max)
    }),
    ("win_rate", "Win rate", 2, |record| record.returns.as_ref()?.win_rate),
    ("subtask_accuracy", "Subtask accuracy", 2, |record| {
        over_agents(record, |score| score.subtask_accuracy).filter(|_| record.labelled > 0.0)
    }),
    ("matched_subtask_accuracy", "Subtask accuracy without labels, under the best renaming", 2, |record| {
        over_agents(record, |score| score.matched_subtask_accuracy)
            .filter(|_| record.labelled == 0.0 && !record.method.is_flat())
    }),
    ("log_likelihood", "Test log-likelihood a step", 2, |record| {
        over_agents(record, |score| Some(score.log_likelihood))
    }),
    ("seconds", "Wall time in seconds", 0, |record| Some(record.seconds)),
    ("cpu_seconds", "Processor time in seconds", 0, |record| record.cpu_seconds),
];

fn over_agents(record: &Record, figure: fn(&AgentScore) -> Option<f64>) -> Option<f64> {
    let values: Vec<f64> = record.scores.iter().filter_map(figure).collect();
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
    /// By figure.
    reference: BTreeMap<String, String>,
}

impl Entry {
    fn done(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| record.status == Status::Done)
    }

    /// The number of runs, their mean, and half the width of Student's 95 % interval.
    fn estimate(&self, figure: &Figure) -> Option<(usize, f64, Option<f64>)> {
        let values: Vec<f64> = self.done().filter_map(figure.3).collect();
        let (count, (mean, deviation)) = (values.len(), mean_and_deviation(values.into_iter()));
        (count > 0).then(|| {
            (
                count,
                mean,
                (count > 1).then(|| student_quantile(count - 1) * deviation / (count as f64).sqrt()),
            )
        })
    }

    fn text(&self, figure: &Figure) -> String {
        let (name, _, decimals, _) = *figure;
        let ours = match (self.estimate(figure), self.records.first().map(|record| &record.status)) {
            (Some((count, mean, margin)), _) => {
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
                names.extend((!names.contains(name)).then(|| name.clone()));
            }
            let reference = cell
                .domain
                .reference
                .iter()
                .filter_map(|(figure, rows)| Some((figure.clone(), rows.get(&row)?.clone())))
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

    /// One table for each figure that any run has.
    pub fn markdown(&self) -> String {
        let mut text =
            "Each cell is the mean over seeds ± its 95 % interval, then any published figure in brackets.\n"
                .to_owned();
        for figure in FIGURES
            .iter()
            .filter(|figure| self.entries.values().any(|entry| entry.estimate(figure).is_some()))
        {
            text += &format!(
                "\n### {}\n\n| | {} |\n|{}\n",
                figure.1,
                self.domains.join(" | "),
                " --- |".repeat(self.domains.len() + 1)
            );
            for row in &self.rows {
                let entries = self.domains.iter().map(|domain| self.entry(row, domain));
                let worth_showing = |entry: &Entry| {
                    entry.estimate(figure).is_some() || entry.reference.contains_key(figure.0)
                };
                if figure.0 == "team_return" || entries.clone().any(worth_showing) {
                    text += &format!(
                        "| {row} | {} |\n",
                        entries.map(|entry| entry.text(figure)).collect::<Vec<_>>().join(" | ")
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

    /// One line for each domain, row and figure.
    pub fn csv(&self) -> String {
        let mut text = "domain,method,labelled,figure,runs,mean,ci95\n".to_owned();
        for ((_, domain), entry) in &self.entries {
            for (name, (count, mean, margin)) in
                FIGURES.iter().filter_map(|figure| Some((figure.0, entry.estimate(figure)?)))
            {
                let (Record { method, labelled, .. }, margin) =
                    (&entry.records[0], margin.map_or(String::new(), |margin| format!("{margin:.4}")));
                text += &format!(
                    "{},{},{labelled},{name},{count},{mean:.4},{margin}\n",
                    crate::text::guard_cell(domain),
                    method.name()
                );
            }
        }
        text
    }

    /// Writes `results.md` and `results.csv`.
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
