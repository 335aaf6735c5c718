//! Everything that a command prints. Whatever came from elsewhere is made printable here.

use std::io::Write;

use anstyle::{AnsiColor, Style};
use comfy_table::Table;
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
    let style = style_of(kind);
    let _ = writeln!(anstream::stderr(), "{style}{kind}{style:#}: {}", printable(problem));
}

pub fn verdict(word: &str, text: &str) {
    let style = style_of(word);
    let _ = writeln!(anstream::stdout(), "{style}{word:<7}{style:#} {}", printable(text));
}

fn style_of(word: &str) -> Style {
    match word {
        "ok" => AnsiColor::Green.on_default(),
        "warning" => AnsiColor::Yellow.on_default(),
        _ => AnsiColor::Red.on_default(),
    }
}

/// A mistake repeats the argument, which may hold anything.
pub fn exit_with(error: &clap::Error) -> ! {
    if !error.use_stderr() {
        error.exit();
    }
    error.to_string().lines().for_each(|line| _ = writeln!(std::io::stderr(), "{}", printable(line)));
    std::process::exit(error.exit_code())
}

pub fn text(value: &Value) -> String {
    match value {
        Value::String(text) if !text.is_empty() => text.clone(),
        Value::String(_) | Value::Null => "-".into(),
        other => other.to_string(),
    }
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// `None` for an empty list.
pub fn joined(list: &Value) -> Option<String> {
    Some(Vec::from_iter(items(list).map(text)).join(", ")).filter(|all| !all.is_empty())
}

pub fn count(number: &Value, noun: &str) -> String {
    format!("{number} {noun}{}", if *number == 1 { "" } else { "s" })
}

pub fn table<const N: usize>(titles: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let mut table = Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(titles);
    table.add_rows(rows.map(|row| row.map(|cell| printable(&cell).into_owned())));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt().lines().for_each(say);
}
