//! Results as a person types them: `0.3`, or `yield=81 cost=3.5`.

use cokg_common::study::Brief;
use cokg_common::table::{Cell, Ending, Numbers, Reading};
use cokg_common::text::{exact, fold, nearest};
use cokg_host::program::Failure;

/// Where a name stands among those of a `kind` of thing.
pub fn position_of(name: &str, names: &[&str], kind: &str) -> Result<usize, Failure> {
    names.iter().position(|known| fold(known) == fold(name)).ok_or_else(|| {
        let guess = nearest(name, names);
        Failure::bad_input(format!("no {kind} is called `{name}`; did you mean `{guess}`?"))
    })
}

/// For each outcome, what `words` give for it. Each of them was typed after `flag`.
fn by_outcome<'a>(
    words: &[&'a str],
    flag: &str,
    brief: &Brief,
) -> Result<Vec<Option<&'a str>>, Failure> {
    let names = brief.outcome_names();
    let mut texts = vec![None; names.len()];
    for word in words {
        let (position, text) = match word.split_once('=') {
            Some((_, text)) if text.contains('=') => {
                return Err(Failure::bad_input("put spaces between the outcomes, and no commas"));
            }
            Some((name, _))
                if brief.space.parameters().iter().any(|p| fold(p.name()) == fold(name)) =>
            {
                return Err(Failure::bad_input(format!(
                    "`{name}` is a setting; give it with --set"
                )));
            }
            Some((name, text)) => (position_of(name, &names, "outcome")?, text),
            None if names.len() == 1 => (0, *word),
            None => {
                let example: Vec<String> =
                    names.iter().map(|name| format!("{flag}{name}=1.5")).collect();
                let remedy = format!("name each number, as in `{}`", example.join(" "));
                return Err(Failure::bad_input(format!(
                    "the study has several outcomes; {remedy}"
                )));
            }
        };
        if texts[position].replace(text.trim()).is_some() {
            return Err(Failure::bad_input(format!(
                "`{}` is given twice; give one number",
                names[position]
            )));
        }
    }
    Ok(texts)
}

fn number(text: &str) -> Result<f64, String> {
    Numbers::typed().read(&Cell::Text(text.into()))
}

/// Beside a plain result, a percentage could be meant two ways.
fn standard_deviation(text: &str, result: &str) -> Result<f64, Failure> {
    let is_clear = !text.ends_with('%') || result.ends_with('%');
    let remedy = "--sd takes a number of 0 or more, in the result's units";
    number(text).ok().filter(|sd| *sd >= 0.0 && is_clear).ok_or(Failure::bad_input(remedy))
}

/// What some results and their standard deviations say of each outcome.
pub fn endings(
    results: &[&str],
    sds: &[&str],
    brief: &Brief,
    notes: &mut Vec<String>,
) -> Result<Vec<Ending>, Failure> {
    let (results, sds) = (by_outcome(results, "", brief)?, by_outcome(sds, "--sd ", brief)?);
    let has_several = results.len() > 1;
    let mut endings = Vec::new();
    for (result, sd) in results.into_iter().zip(sds) {
        let text = result.filter(|text| !has_several || fold(text) != "failed");
        let Some(text) = text else {
            if sd.is_some() {
                return Err(Failure::bad_input(
                    "--sd is for an outcome with no result; give that too",
                ));
            }
            endings.push(if result.is_some() { Ending::Failed } else { Ending::Blank });
            continue;
        };
        let value = number(text)
            .map_err(|why| Failure::bad_input(format!("{why}; give the result, or --failed")))?;
        if text.ends_with('%') {
            notes.push(format!("{text} was read as {}.", exact(value)));
        }
        let sd = sd.map(|sd| standard_deviation(sd, text)).transpose()?;
        endings.push(Ending::Value(Reading { value, sd }));
    }
    Ok(endings)
}
