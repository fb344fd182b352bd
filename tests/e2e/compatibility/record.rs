//! The records in `tests/releases`, and the files that each release could open.
//!
//! A record has a line for each subject: its name, a colon, and words. All of them must still be
//! found; more may have come. With `REMARK_RECORD` naming a release's folder, the tests first write
//! its records from the binary under test.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::*;

pub type Findings = BTreeMap<String, BTreeSet<String>>;

pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let files: BTreeSet<_> = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    assert!(!files.is_empty(), "{folder:?}");
    files.into_iter().collect()
}

/// The file or folder of this name, in each release that has one.
pub fn in_releases(name: &str) -> Vec<PathBuf> {
    let paths = files_in(&source("tests/releases")).into_iter().map(|release| release.join(name));
    let found: Vec<_> = paths.filter(|path| path.exists()).collect();
    assert!(!found.is_empty(), "no release has {name}");
    found
}

/// What all releases have in their folders of this name, each by its stem. A release adds only the files
/// that have something new, so the records of a later one also cover the files of the earlier.
pub fn stored(folder: &str) -> BTreeMap<String, PathBuf> {
    let mut by_stem = BTreeMap::new();
    for file in in_releases(folder).iter().flat_map(|it| files_in(it)) {
        let namesake = by_stem.insert(file.file_stem().unwrap().display().to_string(), file);
        assert_eq!(namesake, None, "two releases have this name");
    }
    by_stem
}

pub fn assert_kept(record: &str, found: Findings) {
    let name = format!("{record}.txt");
    if let Ok(release) = std::env::var("REMARK_RECORD") {
        let line = |(subject, words): (&String, &BTreeSet<String>)| {
            format!("{subject}: {}\n", Vec::from_iter(words.iter().cloned()).join(" "))
        };
        let file = source("tests/releases").join(release).join(&name);
        fs::write(file, found.iter().map(line).collect::<String>()).unwrap();
    }
    for file in in_releases(&name) {
        for line in fs::read_to_string(&file).unwrap().lines() {
            let (subject, words) = line.split_once(": ").unwrap();
            let now = found.get(subject).unwrap_or_else(|| panic!("{file:?}: {subject} is gone"));
            for word in words.split(' ') {
                // A field that was null may now have any type.
                let is_kept = now.contains(word)
                    || word.ends_with('/') && now.iter().any(|it| it.starts_with(word));
                assert!(is_kept, "{file:?}: {subject} has lost {word}, and has {now:?}");
            }
        }
    }
}

/// For a report that takes too long to run twice, and so is checked where it is tested.
pub fn assert_fields_kept(record: &str, report: &Value) {
    assert_kept(record, [(record.into(), fields(report, ""))].into());
}

/// A record's words are apart by spaces.
pub fn word(text: &str) -> String {
    text.replace(' ', "%20")
}

/// Each field as `path/type`, with no type for null.
pub fn fields(value: &Value, path: &str) -> BTreeSet<String> {
    let kind = match value {
        Value::Object(members) => {
            return members
                .iter()
                .flat_map(|(key, it)| fields(it, &format!("{path}.{key}")))
                .collect();
        }
        Value::Array(items) if !items.is_empty() => {
            return items.iter().flat_map(|it| fields(it, &format!("{path}[]"))).collect();
        }
        Value::Array(_) => return [format!("{path}/")].into(),
        Value::Null => "",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
    };
    let mut found = BTreeSet::from([format!("{path}/{kind}")]);
    // An array that was empty is there as long as its members are.
    found.extend(path.match_indices("[]").map(|(at, _)| format!("{}/", &path[..at])));
    found
}

/// The settings that a status shows, each as `key=value`, with those of its download.
pub fn settings(status: &Value) -> BTreeSet<String> {
    const KEYS: &str = "hook queue scheme law rate_bps target_ms period_ms phi gamma alpha delta \
        rho epsilon not_ect overhead_bytes mpu_bytes pinned role bits match level weighting \
        future_loss future_links flow_rtt_ms direction fair inside nat l4s subscribers";
    let keys = KEYS.split_whitespace().filter(|key| status.get(key).is_some());
    let download = status.get("download").into_iter().flat_map(settings);
    (keys.map(|key| format!("{key}={}", status[key])))
        .chain(download.map(|setting| format!("download.{setting}")))
        .collect()
}

/// Each metric of a page with its type, and each series with its labels.
pub fn series(page: &str) -> BTreeSet<String> {
    let name = |line: &str| match line.strip_prefix("# TYPE ") {
        Some(kind) => kind.replace(' ', "/"),
        None => word(&sorted_labels(line.rsplit_once(' ').unwrap().0)),
    };
    page.lines().filter(|it| !it.starts_with("# HELP")).map(name).collect()
}

/// The order of a series' labels means nothing.
fn sorted_labels(series: &str) -> String {
    let (name, labels) = series.trim_end_matches('}').split_once('{').unwrap();
    format!("{name}{{{}}}", Vec::from_iter(BTreeSet::from_iter(labels.split(','))).join(","))
}

/// The flags that a command's help lists, and each word that one takes as `flag=word`.
pub fn flags(help: &str) -> BTreeSet<String> {
    let (mut flag, mut words) = (String::new(), BTreeSet::new());
    for line in help.lines() {
        if line.starts_with("  -") || line.starts_with("      --") {
            let names = line.split([' ', ',']).filter(|it| it.starts_with('-'));
            words.extend(names.map(String::from).inspect(|name| flag = name.clone()));
        } else if let Some((word, _)) =
            line.strip_prefix("          - ").and_then(|it| it.split_once(':'))
        {
            words.insert(format!("{flag}={word}"));
        } else if let Some(list) = line.trim().strip_prefix("[possible values: ") {
            words.extend(list.trim_end_matches(']').split(", ").map(|it| format!("{flag}={it}")));
        }
    }
    words
}
