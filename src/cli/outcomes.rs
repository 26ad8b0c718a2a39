//! `--outcome`, which names a study's outcomes on the command line.

use cokg_common::study::{Aim, Goal, Named, NamedOutcome};

/// Reads `yield:maximize`, `purity:at_least=95` or `cost:minimize,at_most=10`.
pub fn outcome(text: &str) -> Result<NamedOutcome, &'static str> {
    const FORM: &str = "write it as NAME:WANTED, where WANTED is minimize, maximize, target=N, \
                        at_least=N or at_most=N, or several of those with commas";
    let (name, wanted) = text.rsplit_once(':').ok_or(FORM)?;
    let mut outcome = NamedOutcome::new(name.trim(), None, None, None);
    for part in wanted.split(',') {
        let Some((key, number)) = part.split_once('=') else {
            outcome.aim = Some(Aim::Goal(Goal::from_name(part).ok_or(FORM)?));
            continue;
        };
        let number =
            number.trim().parse().ok().filter(|number: &f64| number.is_finite()).ok_or(FORM)?;
        match key.trim() {
            "target" => outcome.aim = Some(Aim::Target(number)),
            "at_least" => outcome.at_least = Some(number),
            "at_most" => outcome.at_most = Some(number),
            _ => return Err(FORM),
        }
    }
    Ok(outcome)
}
