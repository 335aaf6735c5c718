//! Where an experiment's results go: raw rows as CSV and JSON, tables as Markdown, and plots as SVG.

pub mod plot;
pub mod stats;

use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Serialize;

pub struct Report {
    folder: PathBuf,
}

impl Report {
    /// Call it first, so that a folder which cannot be made does not cost a whole run.
    pub fn in_folder(folder: &Path) -> anyhow::Result<Self> {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot make the folder {}", folder.display()))?;
        Ok(Self { folder: folder.to_owned() })
    }

    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> anyhow::Result<()> {
        let path = self.folder.join(name);
        std::fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn raw(&self, name: &str, rows: &[impl Serialize]) -> anyhow::Result<()> {
        let mut csv = csv::Writer::from_writer(Vec::new());
        rows.iter().try_for_each(|row| csv.serialize(row))?;
        self.file(&format!("{name}.csv"), csv.into_inner()?)?;
        self.file(&format!("{name}.json"), serde_json::to_vec_pretty(rows)?)
    }

    /// Prints them too.
    pub fn tables(&self, tables: &[String]) -> anyhow::Result<()> {
        let text = format!("{}\n\n{}", machine(), tables.join("\n"));
        println!("\n{text}\nThe results are in {}", self.folder.display());
        self.file("tables.md", text)
    }
}

fn machine() -> String {
    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("Measured on {cores} cores of {}.", model.unwrap_or("an unknown processor"))
}

/// `header` has its cells parted by ` | `.
pub fn table(header: &str, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rule = "---|".repeat(header.split(" | ").count());
    rows.into_iter()
        .fold(format!("| {header} |\n|{rule}\n"), |text, cells| text + &format!("| {} |\n", cells.join(" | ")))
}

/// With about three significant digits.
pub fn figure(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        ..999.5 => format!("{value:.0}"),
        _ => format!("{},{:03}", (value.round() / 1000.0).trunc(), value.abs().round() as u64 % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::figure;

    #[test]
    fn figures_round_across_their_steps() {
        let printed = [0.0, 0.126, 9.996, 99.96, 999.6, 41_007.4, -1_200.0].map(figure);
        assert_eq!(printed, ["0", "0.13", "10.0", "100", "1,000", "41,007", "-1,200"]);
    }
}
