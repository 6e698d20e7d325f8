//! Text for a terminal.

use std::{
    fmt::Display,
    io::{self, Write},
};

use anyhow::Context;

const CELL_CHARS: usize = 60;

/// Prints a line. A reader that has seen enough, such as `head`, is no reason to stop working.
pub fn print(line: impl Display) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Spells out control characters, so that nobody's text breaks a line or drives the terminal.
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
    match text.char_indices().nth(CELL_CHARS) {
        Some((end, _)) if may_cut => one_line(&text[..end]) + "…",
        _ if text.is_empty() => "-".to_owned(),
        _ => one_line(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_aligned_and_harmless() {
        let rows = [["é", "a\n\u{1b}[2J"], ["longer", ""]].map(|row| row.map(str::to_owned));
        assert_eq!(
            table(["ID", "TEXT"], rows),
            "ID       TEXT\né        a\\n\\u{1b}[2J\nlonger   -"
        );
    }
}
