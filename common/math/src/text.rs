//! Names and numbers as people write them.

/// The form in which names are compared: lower case, with single spaces.
pub fn fold(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

/// A number for people to read, with `digits` significant digits.
pub fn rounded(value: f64, digits: usize) -> String {
    let value = round_to(value, digits) + 0.0;
    if value == 0.0 || (1e-4..1e15).contains(&value.abs()) {
        value.to_string()
    } else {
        format!("{value:e}")
    }
}

/// A number with every digit that it has, and no more.
pub fn exact(value: f64) -> String {
    rounded(value, f64::DIGITS as usize + 2)
}

/// The nearest number with `digits` significant digits.
pub fn round_to(value: f64, digits: usize) -> f64 {
    format!("{value:.*e}", digits.saturating_sub(1)).parse().unwrap_or(value)
}

/// The nearest multiple of the greatest power of ten that is at most `step`; `value`, if that is 0.
pub fn round_to_place(value: f64, step: f64) -> f64 {
    let power = step.log10().floor();
    // Through text, since a product would not be the number that its digits spell.
    let rounded = format!("{}e{power}", (value / 10f64.powf(power)).round()).parse();
    rounded.map_or(value, |rounded: f64| rounded + 0.0)
}
