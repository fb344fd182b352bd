//! The value of a bandwidth annotation: a Kubernetes quantity of bits per second.

use remark_types::units::Rate;

/// The range that kubelet and the container runtimes accept.
const VALID: std::ops::RangeInclusive<f64> = 1e3..=1e15;

/// The error says what is wrong, to follow the value in a sentence.
pub fn parse(text: &str) -> Result<Rate, &'static str> {
    let bits = quantity(text).ok_or("is not a quantity of bits per second, such as 10M or 1G")?;
    if VALID.contains(&bits) {
        Ok(Rate::from_bits_per_second(bits.round() as u64))
    } else {
        Err("is not between 1k and 1P bits per second")
    }
}

/// By the grammar of apimachinery's `resource.Quantity`. The crate kube_quantity takes more, such as `--1M`.
fn quantity(text: &str) -> Option<f64> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let suffix = unsigned.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.');
    let number: f64 = text[..text.len() - suffix.len()].parse().ok()?;
    let place = |suffixes: &[&str]| Some(suffixes.iter().position(|it| *it == suffix)? as i32);
    let scale = if let Some(place) = place(&["n", "u", "m", "", "k", "M", "G", "T", "P", "E"]) {
        1e3f64.powi(place - 3)
    } else if let Some(place) = place(&["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
        1024f64.powi(place + 1)
    } else {
        10f64.powi(suffix.strip_prefix(['e', 'E'])?.parse().ok()?)
    };
    Some(number * scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_have_the_values_that_kubernetes_gives_them() {
        for (text, bits) in [
            ("10M", 10_000_000),
            ("+1.5G", 1_500_000_000),
            (".5M", 500_000),
            ("5.M", 5_000_000),
            ("1k", 1_000),
            ("10Mi", 10 << 20),
            ("1.5Ki", 1_536),
            ("12e6", 12_000_000),
            ("12E+6", 12_000_000),
            ("120000e-1", 12_000),
            ("2000000m", 2_000),
            ("1000000", 1_000_000),
            ("1P", 1_000_000_000_000_000),
        ] {
            assert_eq!(parse(text).map(Rate::bits_per_second), Ok(bits), "{text}");
        }
    }

    #[test]
    fn anything_else_is_refused_with_its_cause() {
        let malformed = [
            "", "M", "10K", "10Mbit", "10mbps", "10 M", " 10M", "10M\n", "1,5M", "1.2.3M", "--1M",
            "0x10", "inf", "NaN", "1e", "1e3M", "1e1.5", "１０M",
        ];
        for text in malformed {
            assert!(parse(text).unwrap_err().contains("not a quantity"), "{text:?}");
        }
        for text in ["0", "-10M", "10m", "999", "2P", "1E", "1e999", "0e999"] {
            assert!(parse(text).unwrap_err().contains("between 1k and 1P"), "{text:?}");
        }
    }
}
