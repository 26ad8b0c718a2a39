//! The baseline that shares raw data: one model fitted to every record, and q-KG on it.

use cokg_common::protocol::Answer;
use cokg_common::study::MAX_BATCH;

use super::Trial;
use crate::Error;
use crate::solo::Solo;

pub(super) fn run(trial: &mut Trial) -> Result<Vec<Answer>, Error> {
    let (study, brief) = (&trial.study, &trial.study.brief);
    let (mut pool, mut answers) = (Solo::new((**study).clone())?, Vec::new());
    for lab in &mut trial.labs {
        lab.work(trial.problem, brief)?;
        // Nothing is private here, so the warm-up counts as evaluated too.
        lab.results.iter().for_each(|(point, outcome)| pool.tell(point.clone(), *outcome));
    }
    let points_per_round = (study.agents * brief.batch as usize).min(MAX_BATCH);
    for number in 1..=brief.rounds + 1 {
        let count = if number <= brief.rounds { points_per_round } else { 0 };
        let (answer, points) = pool.plan(number, count, &[])?;
        answers.push(answer);
        for (slot, point) in points.into_iter().enumerate() {
            let lab = &mut trial.labs[slot % study.agents];
            pool.tell(point.clone(), lab.read(trial.problem, brief, point)?);
        }
    }
    Ok(answers)
}
