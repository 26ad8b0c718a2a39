//! Named results in a command's output: `name: value` or `name=value` anywhere, where the last one
//! counts, or a JSON object at the end.

use serde_json::Value;

/// A longer line is passed over, so that memory stays bounded.
const LONGEST_LINE: usize = 1 << 20;

/// The last value of each name in a stream. It holds results, so it has no `Debug`.
pub(super) struct Scanner {
    /// In lower case.
    names: Vec<String>,
    /// NaN where the last one printed is no finite number.
    values: Vec<Option<f64>>,
    line: Vec<u8>,
    is_overlong: bool,
    /// The lines since the last that began with a brace, while they may be one JSON object.
    object: String,
}

/// The text without the escape sequences that colour it.
fn plain(text: &str) -> String {
    let mut pieces = text.split("\u{1b}[");
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        plain += piece.split_once(|c: char| c.is_ascii_alphabetic()).map_or("", |(_, rest)| rest);
    }
    plain
}

/// The text after any wrapper round its number, such as `tensor(` or `[`.
fn unwrapped(text: &str) -> &str {
    let text = text.trim_start_matches([' ', '\t', '"', '\'']);
    let length = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '.').unwrap_or(0);
    let is_call = text.starts_with(char::is_alphabetic) && text[length..].starts_with('(');
    let text = if is_call { &text[length + 1..] } else { text };
    let is_lone =
        |inside: &&str| inside.split([',', ' ']).next().is_some_and(|at| at.contains(']'));
    text.strip_prefix('[').filter(is_lone).unwrap_or(text)
}

/// Whether what follows a number makes it part of something else: `1:30`, `95/100`, `1h 30m`,
/// `1 234` or `1.2 x 10^-3`.
fn goes_on(number: &str, rest: &str) -> bool {
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    let after = |marks: &[char]| rest.trim_start().strip_prefix(marks).map(str::trim_start);
    let is_time = |more: &str| digits(more) > 0 && more[digits(more)..].starts_with(['m', 's']);
    let group = rest.strip_prefix([' ', '\u{a0}', '\u{202f}', '_', '\'']);
    rest.strip_prefix([':', '/', '^']).is_some_and(|more| digits(more) > 0)
        || after(&['x', '×', '*', '·']).is_some_and(|more| more.starts_with("10"))
        || after(&['h', 'm']).is_some_and(is_time)
        || !number.contains('.') && group.is_some_and(|more| digits(more) == 3)
}

/// A number with commas, or NaN if those could be read two ways, as in 1,234.
fn with_commas(spelled: &str) -> Option<f64> {
    let whole = spelled.split('.').next().unwrap_or_default().trim_start_matches(['-', '+']);
    let groups: Vec<&str> = whole.split(',').collect();
    let in_threes = !whole.starts_with('0') && groups[1..].iter().all(|group| group.len() == 3);
    let number = spelled.replace(',', "").parse().ok()?;
    Some(match (groups.len(), spelled.contains('.')) {
        (2, false) if !in_threes => spelled.replace(',', ".").parse().ok()?,
        (3.., _) | (2, true) if in_threes => number,
        _ => f64::NAN,
    })
}

/// The number at the start of `text`; NaN if it is not finite, or could be read two ways.
fn leading_number(text: &str) -> Option<f64> {
    let text = unwrapped(text);
    let unsigned = text.trim_start_matches(['-', '+']);
    let word = unsigned.split(|c: char| !c.is_alphanumeric()).next().unwrap_or_default();
    if ["nan", "inf", "infinity", "null", "none"].contains(&word) {
        return Some(f64::NAN);
    }
    let length =
        text.find(|c: char| !c.is_ascii_digit() && !"+-.,e".contains(c)).unwrap_or(text.len());
    let spelled = text[..length].trim_end_matches(['+', '-', '.', ',', 'e']);
    let number = spelled.parse().ok().or_else(|| with_commas(spelled))?;
    Some(if goes_on(spelled, &text[spelled.len()..]) { f64::NAN } else { number })
}

impl Scanner {
    pub fn new(names: &[String]) -> Self {
        Self {
            names: names.iter().map(|name| name.to_lowercase()).collect(),
            values: vec![None; names.len()],
            line: Vec::new(),
            is_overlong: false,
            object: String::new(),
        }
    }

    /// Takes the next piece of the stream.
    pub fn feed(&mut self, bytes: &[u8]) {
        if self.names.is_empty() {
            return;
        }
        for (position, piece) in bytes.split(|byte| b"\n\r".contains(byte)).enumerate() {
            if position > 0 {
                self.end_line();
            }
            self.is_overlong |= self.line.len() + piece.len() > LONGEST_LINE;
            if !self.is_overlong {
                self.line.extend_from_slice(piece);
            }
        }
    }

    /// The longest name that `text` ends in. `val_loss` and `val/loss` do not end in `loss`.
    fn name_ending(&self, text: &str) -> Option<usize> {
        let text = text.trim_end_matches([' ', '\t', '"', '\'']);
        let stands_alone =
            |before: &str| !before.ends_with(|c: char| c.is_alphanumeric() || "_-./".contains(c));
        let fits = |at: &usize| text.strip_suffix(&self.names[*at]).is_some_and(stands_alone);
        (0..self.names.len()).filter(fits).max_by_key(|at| self.names[*at].len())
    }

    fn end_line(&mut self) {
        let line =
            plain(&String::from_utf8_lossy(&self.line)).to_lowercase().replace('\u{2212}', "-");
        self.line.clear();
        if std::mem::take(&mut self.is_overlong) {
            self.object.clear();
            return;
        }
        for (position, _) in line.match_indices([':', '=']) {
            if let Some(name) = self.name_ending(&line[..position]) {
                self.values[name] = leading_number(&line[position + 1..]).or(self.values[name]);
            }
        }
        let line = line.trim_start_matches('\u{feff}');
        let is_nested =
            line.starts_with(char::is_whitespace) && !self.object.trim_end().ends_with('}');
        if line.trim_start().starts_with('{') && (self.object.is_empty() || !is_nested) {
            self.object = line.into();
        } else if !self.object.is_empty() && self.object.len() < LONGEST_LINE {
            self.object += line;
        }
    }

    /// Each name's value, once the stream has ended.
    pub fn values(&mut self) -> Vec<Option<f64>> {
        self.end_line();
        let object = serde_json::from_str::<Value>(&self.object).unwrap_or_default();
        let value = |(name, scanned): (&String, &Option<f64>)| object[name].as_f64().or(*scanned);
        self.names.iter().zip(&self.values).map(value).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values of `loss`, `val loss` and `size`, however the output is cut into pieces.
    fn scan(output: &str) -> String {
        let in_pieces = |size: usize| {
            let mut scanner = Scanner::new(&["Loss", "val loss", "size"].map(String::from));
            output.as_bytes().chunks(size).for_each(|piece| scanner.feed(piece));
            let text = |value: &Option<f64>| value.map_or("-".into(), |value| value.to_string());
            scanner.values().iter().map(text).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(in_pieces(1), in_pieces(usize::MAX));
        in_pieces(7)
    }

    #[test]
    fn results_are_found_as_training_scripts_print_them() {
        for (output, expected) in [
            ("loss: 0.9\nloss: 0.3\ndone\n", "0.3 - -"),
            ("3/3 - 2s - loss: 0.25 - val_loss: 0.5 - val/loss: 7", "0.25 - -"),
            ("epoch 1, LOSS=1e-3, Val Loss = -2.5, size=12MB.", "0.001 -2.5 12"),
            ("{'loss': np.float64(0.5), 'size': tensor(3., grad_fn=<Sum>)}", "0.5 - 3"),
            ("\u{1b}[1;32mloss\u{1b}[0m: \u{1b}[1m0.7\u{1b}[0m\rsize: 1,234,567", "0.7 - 1234567"),
            ("loss=1,size=2,", "1 - 2"),
            ("size: 4\n{\"loss\": 2, \"train\": {\"loss\": 9}}\n\n", "2 - 4"),
            ("loss: 0.3\nloss: cross-entropy\n--size=9\nsize: infer", "0.3 - -"),
            ("loss: 0.3\nloss: nan\nsize: 1,234\nval loss: 0,5", "NaN 0.5 NaN"),
            ("loss: 1.2 x 10^-3, val loss: 95/100, size: 1 234", "NaN NaN NaN"),
            ("loss: 1:30, val loss: 1h 30m, size: [1, 2]", "NaN NaN -"),
            ("loss: \u{2212}0.2 128 steps, val loss: [0.5] size: 3 ms", "-0.2 0.5 3"),
            ("{\n \"loss\": 0.2,\n \"train\": {\"loss\": 0.01}\n}\n", "0.2 - -"),
            ("{\"loss\": 0.2}\nloss: 0.1", "0.1 - -"),
            ("loss: 0.3\n{\"loss\": null}", "NaN - -"),
        ] {
            assert_eq!(scan(output), expected, "{output}");
        }
    }

    #[test]
    fn a_result_outlasts_any_output_after_it_and_an_endless_line_gives_none() {
        let output =
            format!("size: 5\n{}loss: {}\n", "step\n".repeat(9000), "1".repeat(LONGEST_LINE));
        assert_eq!(scan(&output), "- - 5");
    }
}
