//! Finds the header and the rows of a CSV file, whatever has saved it.

use csv::{ReaderBuilder, StringRecord, Trim};

use super::words::key_of;
use crate::text::{Fault, Lines};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// The header is among the first so many lines that are not comments.
const MAX_TITLE_LINES: usize = 100;

pub struct Sheet<'a> {
    text: &'a str,
    /// Where the header starts.
    start: usize,
    pub separator: u8,
    pub header_line: usize,
    /// As `key_of` makes them.
    pub columns: Vec<String>,
}

impl<'a> Sheet<'a> {
    /// The header is the first line that has the column `key`.
    pub fn find(text: &'a str, key: &str) -> Option<Self> {
        let lines = text.split_inclusive('\n').zip(1..).filter(|(line, _)| !line.starts_with('#'));
        lines.take(MAX_TITLE_LINES).find_map(|(line, header_line)| {
            SEPARATORS.into_iter().find_map(|separator| {
                let start = line.as_ptr().addr() - text.as_ptr().addr();
                let header = reader(line, separator).into_records().next()?.ok()?;
                let columns: Vec<_> = header.iter().map(key_of).collect();
                (columns.len() > 1 && columns.iter().any(|column| column == key)).then_some(Self {
                    text,
                    start,
                    separator,
                    header_line,
                    columns,
                })
            })
        })
    }

    /// Gives `each` the rows with their lines, until it returns false. A row may lack the columns from
    /// `needed` on.
    pub fn rows(
        &self,
        needed: usize,
        mut each: impl FnMut(Result<(usize, &StringRecord), Fault>) -> bool,
    ) {
        let (body, lines, width) =
            (&self.text[self.start..], Lines::of(self.text), self.columns.len());
        let (mut reader, mut row) = (reader(body, self.separator), StringRecord::new());
        // Text in memory, of any widths, gives the reader nothing to fail on.
        while reader.read_record(&mut row).unwrap_or(false) {
            let span = row.position().map_or(0, |it| it.byte() as usize)
                ..reader.position().byte() as usize;
            // The span starts with the comments and the empty lines before the row.
            let raw = body[span.clone()].split_inclusive('\n');
            let skipped: usize =
                raw.take_while(|line| line.starts_with(['#', '\n'])).map(str::len).sum();
            let (line, raw) = (
                lines.at(self.start + span.start + skipped),
                &body[span.start + skipped..span.end],
            );
            let mut filled = row.iter().filter(|cell| !cell.is_empty());
            let is_blank =
                filled.next().is_none_or(|first| first.starts_with('#') && filled.next().is_none());
            let is_header = row.len() == width
                && row.iter().zip(&self.columns).all(|(cell, key)| key_of(cell) == *key);
            let cause = if self.swallows_rows(raw) {
                Some(
                    "a quote is not closed, so the rows after it are taken for one cell".to_owned(),
                )
            } else if is_blank || is_header {
                continue;
            } else if !(needed..=width).contains(&row.len()) {
                let hint = if row.len() > width {
                    "; put a cell that holds the separator in quotes"
                } else {
                    ""
                };
                Some(format!("the row has {} cells, and the header {width}{hint}", row.len()))
            } else {
                None
            };
            if !each(cause.map_or(Ok((line, &row)), |cause| Err(Fault { line, cause }))) {
                return;
            }
        }
    }

    /// A cell may have several lines, but not such as look like rows.
    fn swallows_rows(&self, raw: &str) -> bool {
        let is_row = |line: &str| {
            line.bytes().filter(|it| *it == self.separator).count() + 1 >= self.columns.len()
        };
        raw.trim_end().contains('\n') && raw.lines().filter(|line| is_row(line)).count() > 1
    }
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .comment(Some(b'#'))
        .delimiter(separator);
    builder.from_reader(text.as_bytes())
}
