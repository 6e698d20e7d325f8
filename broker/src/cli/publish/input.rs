//! Splits a file or a pipe into entries: lines, or JSON values that may span lines.

use anyhow::{Result, ensure};
use rowmq_api::{limits, nesting};
use rowmq_manifest::text::{Encoding, is_comment, without_bom};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

const READ_BYTES: usize = 1 << 20;
const TOO_LONG: &str = "is longer than any message can be";

pub struct Input<Source> {
    source: BufReader<Source>,
    is_json: bool,
    /// `None` until the first bytes have been read.
    encoding: Option<Encoding>,
    lines: u64,
    /// The line on which the latest entry starts.
    pub start: u64,
}

pub enum Entry {
    Text(Vec<u8>),
    /// A blank line, or a comment in JSON.
    Blank,
    End,
}

impl<Source: AsyncRead + Unpin> Input<Source> {
    pub fn new(source: Source, is_json: bool) -> Self {
        let source = BufReader::with_capacity(READ_BYTES, source);
        Self { source, is_json, encoding: None, lines: 0, start: 0 }
    }

    pub async fn next(&mut self) -> Result<Entry> {
        self.start = self.lines + 1;
        let Some(mut entry) = self.line().await? else { return Ok(Entry::End) };
        let mut depth = if self.is_json { nesting(&entry) } else { 0 };
        while depth > 0
            && let Some(line) = self.line().await?
        {
            depth += nesting(&line);
            entry.push(b'\n');
            entry.extend(line);
            ensure!(entry.len() < limits::REQUEST_BYTES, TOO_LONG);
        }
        Ok(if entry.is_empty() { Entry::Blank } else { Entry::Text(entry) })
    }

    /// Whether a whole line is already in the buffer.
    pub fn has_next(&self) -> bool {
        self.source.buffer().contains(&b'\n')
    }

    /// Returns the next line in UTF-8, without its LF or CRLF. A blank line or a JSON comment is
    /// returned empty.
    async fn line(&mut self) -> Result<Option<Vec<u8>>> {
        let encoding = match self.encoding {
            Some(known) => known,
            None => *self.encoding.insert(Encoding::of(self.source.fill_buf().await?)),
        };
        let raw = self.raw_line(encoding).await?;
        if raw.is_empty() {
            return Ok(None);
        }
        self.lines += 1;
        let line = encoding.convert(&raw)?;
        // Joining files with `cat` leaves their byte-order marks at the start of lines.
        let line = without_bom(&line);
        let is_only_line = self.lines == 1 && !line.ends_with(b"\n");
        ensure!(
            !(is_only_line
                && str::from_utf8(line).is_ok_and(|text| text.trim_end().contains('\r'))),
            "has CR and no LF, so it may be one line or several; save it with LF"
        );
        let line = line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n")).unwrap_or(line);
        let is_blank = line.trim_ascii().is_empty() || (self.is_json && is_comment(line));
        Ok(Some(if is_blank { Vec::new() } else { line.to_vec() }))
    }

    /// Reads one line without decoding it. In UTF-16 the byte of a line feed is also half of many
    /// other characters, so this reads whole code units.
    async fn raw_line(&mut self, encoding: Encoding) -> Result<Vec<u8>> {
        let mut source = (&mut self.source).take(limits::REQUEST_BYTES as u64);
        let mut line = vec![];
        let line_feed: &[u8] = match encoding {
            Encoding::Utf8 => b"\n",
            Encoding::Utf16Le => b"\n\0",
            Encoding::Utf16Be => b"\0\n",
        };
        while !line.ends_with(line_feed) && source.read_until(b'\n', &mut line).await? > 0 {
            if !line.len().is_multiple_of(line_feed.len()) {
                line.extend(source.read_u8().await.ok());
            }
        }
        ensure!(line.len() < limits::REQUEST_BYTES, TOO_LONG);
        Ok(line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn entries(bytes: &[u8], is_json: bool) -> Vec<(u64, String)> {
        let mut input = Input::new(bytes, is_json);
        let mut all = Vec::new();
        loop {
            match input.next().await.unwrap() {
                Entry::Text(text) => all.push((input.start, String::from_utf8(text).unwrap())),
                Entry::Blank => {}
                Entry::End => return all,
            }
        }
    }

    #[tokio::test]
    async fn lines_are_the_same_in_every_encoding() {
        // Half of 上 and of ਊ is the byte of a line feed.
        let text = "\u{feff}上 ਊĀ\r\n\n# no comment\nĀਊ";
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), Vec::from(text)] {
            let expected = [(1, "上 ਊĀ".into()), (3, "# no comment".into()), (4, "Āਊ".into())];
            assert_eq!(entries(&bytes, false).await, expected);
        }
    }

    #[tokio::test]
    async fn a_json_value_spans_lines_and_comments_are_left_out() {
        let text = b"# one\n \t\n{\"a\": \"\\\"}\",\n  // two\n\"b\": []}\n7\n[";
        let value = "{\"a\": \"\\\"}\",\n\n\"b\": []}";
        assert_eq!(
            entries(text, true).await,
            [(3, value.into()), (6, "7".into()), (7, "[".into())]
        );
    }
}
