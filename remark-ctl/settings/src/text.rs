//! Reads a file that a person has saved, as text.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;

/// A mistake in a file.
#[derive(Debug)]
pub struct Fault {
    pub line: usize,
    pub cause: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "line {}: {}", self.line, self.cause)
    }
}

/// `kind` is what the file is to be, such as "config file".
pub fn read_bytes(path: &Path, kind: &str, most_mebibytes: u64) -> Result<Vec<u8>> {
    let (name, most, mut bytes) = (path.display(), most_mebibytes << 20, Vec::new());
    let unreadable = || format!("cannot read the {kind} {name}");
    let file = File::open(path).with_context(unreadable)?;
    // A pipe tells no length.
    let fits = file.metadata().with_context(unreadable)?.len() <= most
        && file.take(most + 1).read_to_end(&mut bytes).with_context(unreadable)? as u64 <= most;
    ensure!(fits, "{name} is over {most_mebibytes} MiB, too large for a {kind}");
    Ok(bytes)
}

/// Windows editors write UTF-16, or put a byte-order mark before UTF-8. What is neither is read in the
/// `fallback` encoding, if there is one.
pub fn decode(bytes: &[u8], fallback: Option<&'static Encoding>) -> Result<String, Fault> {
    let unmarked = match (bytes, fallback) {
        ([1..=255, 0, ..], _) => encoding_rs::UTF_16LE,
        ([0, 1..=255, ..], _) => encoding_rs::UTF_16BE,
        (_, Some(fallback)) if std::str::from_utf8(bytes).is_err() => fallback,
        _ => encoding_rs::UTF_8,
    };
    let (text, encoding, malformed) = unmarked.decode(bytes);
    if malformed {
        return Err(Fault {
            line: Lines::of(&text).at(text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0)),
            cause: format!("this is not valid {}; save the file as UTF-8", encoding.name()),
        });
    }
    // No parser here knows a lone carriage return, or the spaces of text that was copied from a page.
    let is_other_space = |it: char| it.is_whitespace() && !it.is_ascii();
    let text = if text.is_ascii() { text.into_owned() } else { text.replace(is_other_space, " ") };
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

/// The offsets at which lines end.
pub struct Lines(Vec<usize>);

impl Lines {
    pub fn of(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(offset, _)| offset).collect())
    }

    pub fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|end| *end < offset) + 1
    }
}
