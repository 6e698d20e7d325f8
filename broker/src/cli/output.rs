//! Text for a terminal.

use std::{
    fmt::Display,
    io::{self, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use rowmq_manifest::yaml;
use serde::Serialize;
use serde_json::Value;

const MAX_CELL_CHARS: usize = 60;

static OUTPUT_CLOSED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[value(alias = "text")]
    Table,
    Json,
    Yaml,
}

impl Format {
    pub fn show<T: Serialize>(
        self,
        value: &T,
        table: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<()> {
        let json = || serde_json::to_string_pretty(value);
        match self {
            Self::Table => print(table(value)),
            Self::Json => print(json()?),
            // A JSON body is kept as source text, which only the JSON writer can embed.
            Self::Yaml => {
                print(yaml::to_string(&serde_json::from_str::<Value>(&json()?)?)?.trim_end())
            }
        }
    }

    /// Prints one value of a stream of values: as a line of JSON, a YAML document, or a line of
    /// text.
    pub fn show_next<T: Serialize>(
        self,
        value: &T,
        line: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<()> {
        match self {
            Self::Json => print(serde_json::to_string(value)?),
            Self::Yaml => print("---").and_then(|()| self.show(value, line)),
            Self::Table => print(line(value)),
        }
    }
}

/// A progress indicator on standard error: a bar if there is a `total`, and otherwise a count. It
/// shows only on a terminal.
pub fn progress(what: &'static str, total: Option<u64>) -> ProgressBar {
    let layout = if total.is_some() {
        "{msg} {wide_bar} {human_pos}/{human_len}"
    } else {
        "{spinner} {human_pos} {msg}"
    };
    let style =
        ProgressStyle::with_template(layout).unwrap_or_else(|_| ProgressStyle::default_spinner());
    let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::stderr());
    let bar = bar.with_style(style).with_message(what).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

pub fn or_empty(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Prints a line. A closed pipe, as with `head`, is not an error, so the command still finishes its
/// work.
pub fn print(line: impl Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            OUTPUT_CLOSED.store(true, Relaxed);
            Ok(())
        }
        written => written.context("cannot write to standard output"),
    }
}

/// Tells the user something on standard error, where it does not mix with a result.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "note: {text}");
}

/// Whether the reader has closed the pipe. A command that only prints can then stop.
pub fn is_output_closed() -> bool {
    OUTPUT_CLOSED.load(Relaxed)
}

/// Escapes control characters, so that untrusted text cannot break the line or control the
/// terminal.
pub fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

/// Aligned columns. Long cells are cut, except in the first column, which identifies the row.
pub fn table<const N: usize>(
    titles: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut lines = vec![titles.map(str::to_owned)];
    lines.extend(rows.into_iter().map(|row| std::array::from_fn(|at| cell(&row[at], at > 0))));
    let widths: [usize; N] = std::array::from_fn(|at| {
        lines.iter().map(|line| line[at].chars().count()).max().unwrap_or_default()
    });
    let aligned = lines.iter().map(|line| {
        let cells = line.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("   ").trim_end().to_owned()
    });
    aligned.collect::<Vec<_>>().join("\n")
}

fn cell(text: &str, may_cut: bool) -> String {
    match text.char_indices().nth(MAX_CELL_CHARS) {
        Some((end, _)) if may_cut => one_line(&text[..end]) + "…",
        _ if text.is_empty() => "-".to_owned(),
        _ => one_line(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_aligned_and_escapes_control_characters() {
        let rows = [["é", "a\n\u{1b}[2J"], ["longer", ""]].map(|row| row.map(str::to_owned));
        assert_eq!(
            table(["ID", "TEXT"], rows),
            "ID       TEXT\né        a\\n\\u{1b}[2J\nlonger   -"
        );
    }
}
