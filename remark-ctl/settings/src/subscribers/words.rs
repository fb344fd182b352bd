//! What both files do with names, and with their mistakes.

/// Of a name or an id.
const MAX_CHARACTERS: usize = 256;
/// Past so many the file is not of its kind at all.
pub const MAX_FAULTS: usize = 1_000;

/// A column's or a key's name, without its case, spaces and punctuation.
pub fn key_of(name: &str) -> String {
    name.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// For a message, which a cell of megabytes must not swamp.
pub fn quoted(text: &str) -> String {
    let start: String = text.chars().take(60).collect();
    format!("`{start}{}`", if start.len() < text.len() { "…" } else { "" })
}

pub fn check_length(what: &str, text: &str) -> Result<(), String> {
    let fits = text.len() <= MAX_CHARACTERS || text.chars().count() <= MAX_CHARACTERS;
    fits.then_some(())
        .ok_or_else(|| format!("{what} {} has over {MAX_CHARACTERS} characters", quoted(text)))
}
