//! Kubernetes quantities, such as `500m` and `10Gi`, as numbers.

const SUFFIXES: [(&str, f64); 11] = [
    ("m", 1e-3),
    ("k", 1e3),
    ("M", 1e6),
    ("G", 1e9),
    ("T", 1e12),
    ("P", 1e15),
    ("Ki", (1_u64 << 10) as f64),
    ("Mi", (1_u64 << 20) as f64),
    ("Gi", (1_u64 << 30) as f64),
    ("Ti", (1_u64 << 40) as f64),
    ("Pi", (1_u64 << 50) as f64),
];

/// Returns the quantity in thousandths, which is the smallest unit of CPU.
pub fn millis(quantity: &str) -> Option<u128> {
    let suffixed = |(suffix, factor): (&str, f64)| Some((quantity.strip_suffix(suffix)?, factor));
    let (number, factor) = SUFFIXES.into_iter().find_map(suffixed).unwrap_or((quantity, 1.0));
    let millis = number.parse::<f64>().ok()? * factor * 1e3;
    (millis.is_finite() && millis >= 0.0).then(|| millis.round() as u128)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_has_its_value() {
        for (text, value) in [("500m", 500), ("0.5", 500), ("2", 2000), ("1e3", 1_000_000)] {
            assert_eq!(millis(text), Some(value), "{text}");
        }
        assert_eq!(millis("1.5Gi"), Some(1536 * 1024 * 1024 * 1000));
        assert_eq!(["", "m", "-1", "inf", "NaN", "1GB"].map(millis), [None; 6]);
    }
}
