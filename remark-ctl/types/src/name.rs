//! How the names and ids in users' files are compared.

use std::borrow::Cow;

use unicode_normalization::{UnicodeNormalization, is_nfc};

/// The form in which a name is compared, which is Unicode's NFC. Programs differ in whether they write
/// `ü` as one character or as `u` and an accent, and a reader sees no difference.
pub fn canonical(name: &str) -> Cow<'_, str> {
    if name.is_ascii() || is_nfc(name) { name.into() } else { name.nfc().collect() }
}
