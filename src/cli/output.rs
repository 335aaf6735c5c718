//! Everything that a command prints. Whatever came from elsewhere is made printable here.

use std::io::{IsTerminal, Write};

use serde_json::Value;

use crate::text::printable;

/// A reader that has gone, as `head` does, is no error.
pub fn write(bytes: &[u8]) {
    let _ = std::io::stdout().write_all(bytes);
}

pub fn say(line: impl AsRef<str>) {
    write(format!("{}\n", printable(line.as_ref())).as_bytes());
}

pub fn say_json(value: &Value) {
    format!("{value:#}").lines().for_each(say);
}

pub fn complain(kind: &str, problem: &str) {
    let stderr = std::io::stderr();
    let _ = writeln!(&stderr, "{}: {}", coloured(kind, &stderr), printable(problem));
}

pub fn verdict(word: &str, text: &str) {
    write(
        format!(
            "{}{} {}\n",
            coloured(word, &std::io::stdout()),
            " ".repeat(7_usize.saturating_sub(word.len())),
            printable(text)
        )
        .as_bytes(),
    );
}

fn coloured(word: &str, output: &impl IsTerminal) -> String {
    let colour = match word {
        "ok" => 32,
        "warning" => 33,
        _ => 31,
    };
    let is_plain = !output.is_terminal() || std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    if is_plain { word.to_owned() } else { format!("\x1b[{colour}m{word}\x1b[0m") }
}

/// Prints help as it is, and a mistake on one line.
pub fn exit_with(error: &clap::Error) -> ! {
    if !error.use_stderr() || error.kind() == clap::error::ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let words: Vec<_> = text
        .lines()
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
        .flat_map(str::split_whitespace)
        .collect();
    complain("error", &format!("{}; see --help", words.join(" ").trim_start_matches("error: ")));
    std::process::exit(2)
}

pub fn text(value: &Value) -> String {
    match value {
        Value::String(text) if !text.is_empty() => text.clone(),
        Value::String(_) | Value::Null => "-".into(),
        other => other.to_string(),
    }
}

pub fn count(number: &Value, noun: &str) -> String {
    format!("{number} {noun}{}", if *number == 1 { "" } else { "s" })
}

pub fn table<const N: usize>(titles: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    use unicode_width::UnicodeWidthStr;
    let rows = rows.map(|row| row.map(|cell| printable(&cell).into_owned()));
    let rows: Vec<_> = [titles.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    for row in &rows {
        let cells =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell}{}", " ".repeat(width - cell.width() + 2)));
        say(cells.collect::<String>().trim_end());
    }
}
