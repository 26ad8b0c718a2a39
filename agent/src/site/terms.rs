//! The study that a site has agreed to, and what it does when that changes.

use cokg_common::linalg::Matrix;
use cokg_common::protocol::Progress;
use cokg_common::space::{Change, Point, Space};
use cokg_common::study::{Brief, difference, space_changes};
use cokg_common::wire::v1;

use super::Site;
use crate::AgentError;
use crate::store::Standing;

/// How many ranges away from the space a record can count as lying. Nothing so far off informs
/// the model, and a kernel would take a far larger gap for one between two choices.
const FARTHEST: f64 = 100.0;

impl Site {
    /// The study that this site accepted.
    pub fn brief(&self) -> Result<&Brief, AgentError> {
        let remedy = "this site has no study yet; start with `run`, `ask` or `import`";
        self.brief.as_ref().ok_or_else(|| AgentError::Usage(remedy.into()))
    }

    /// The study's space, stretched to every value that it has ever had. Records lie in this.
    pub fn record_space(&self) -> Result<&Space, AgentError> {
        Ok(self.covering.as_ref().unwrap_or(&self.brief()?.space))
    }

    /// What a kernel sees of records' points, on the scale of the study's present space.
    pub(crate) fn features(&self, points: &[&Point]) -> Result<Matrix, AgentError> {
        let (present, covering) = (&self.brief()?.space, self.record_space()?);
        Ok(Matrix::from_fn(points.len(), present.dimensions(), |row, axis| {
            let (parameter, value) = (&present.parameters()[axis], points[row][axis]);
            let (range, wider) = (parameter.range(), &covering.parameters()[axis]);
            if parameter.is_choice() {
                return parameter.feature(value);
            }
            let feature = match range.low < range.high {
                true => parameter.feature(value),
                false => wider.feature(value) - wider.feature(range.low),
            };
            // A logarithmic scale has no place for what was once zero or less.
            if feature.is_nan() { -FARTHEST } else { feature.clamp(-FARTHEST, FARTHEST) }
        }))
    }

    /// Accepts a study. Once there is a record or a point in hand, its goal must stay, and so must
    /// its space unless the site [accepts changes](crate::Settings::accept_changes).
    pub fn accept(&mut self, brief: Brief) -> Result<(), AgentError> {
        self.accept_with(brief, self.standing.clone(), false)
    }

    /// Accepts the study that the coordinator described.
    #[doc(hidden)]
    pub fn joined(&mut self, response: v1::JoinResponse) -> Result<(), AgentError> {
        let brief = Brief::try_from(response.brief.unwrap_or_default())?;
        let mut standing = self.standing.clone();
        let is_same_study = standing.study_id.as_ref() == Some(&response.study_id);
        if standing.study_id.is_some() && !is_same_study {
            standing.bench.forget_rounds();
            standing.answer = None;
        } else if let Some(name) = standing.name.as_ref().filter(|name| **name != response.site) {
            let change =
                format!("this site joined as `{name}`, not `{}`", response.site.escape_debug());
            return Err(AgentError::OtherStudy(change));
        }
        let has_new_space = standing.space_revision != response.space_revision;
        standing.answer.take_if(|answer| answer.rounds < brief.rounds || has_new_space);
        (standing.study_id, standing.name) = (Some(response.study_id), Some(response.site));
        standing.space_revision = response.space_revision;
        standing.unaccepted.clear();
        // A site may have imported its history before the study changed, and join only now.
        let has_changed = is_same_study || self.standing.study_id.is_none() && has_new_space;
        self.accept_with(brief, standing, has_changed)
    }

    /// `may_have_changed` says that another space is this study's, and not another study's.
    fn accept_with(
        &mut self,
        brief: Brief,
        mut standing: Standing,
        may_have_changed: bool,
    ) -> Result<(), AgentError> {
        let is_bound =
            may_have_changed || !self.records.is_empty() || standing.bench.open().next().is_some();
        let old = self.brief.as_ref().filter(|_| is_bound);
        let found = old.and_then(|old| Some((old, difference(&old.terms(), &brief.terms())?)));
        let Some((old, differences)) = found else {
            if !is_bound {
                standing.covering = None;
            }
            self.store.save(&standing, Some(&(&brief).into()), &[])?;
            self.covering.take_if(|_| !is_bound);
            (self.brief, self.standing) = (Some(brief), standing);
            return Ok(());
        };
        let can_carry = old.goal == brief.goal && Change::between(&old.space, &brief.space).is_ok();
        if !can_carry || !may_have_changed && !self.accepts_changes {
            return Err(AgentError::OtherStudy(differences));
        }
        let changes = space_changes(&old.space, &brief.space);
        if !self.accepts_changes && !brief.space.is_within(&old.space) {
            self.amend(|standing| standing.unaccepted.clone_from(&changes))?;
            return Err(AgentError::Changed(changes));
        }
        self.carry_over(brief, standing)?;
        changes.iter().for_each(|change| tracing::warn!("the study has changed: {change}"));
        Ok(())
    }

    /// Rewrites every point for a changed space. Nothing is released again.
    fn carry_over(&mut self, brief: Brief, mut standing: Standing) -> Result<(), AgentError> {
        let mut covering = brief.clone();
        covering.space = brief.space.covering(self.record_space()?);
        let stored = v1::Brief::from(&covering);
        let covering = Brief::try_from(stored.clone())?.space;
        let change =
            Change::between(self.record_space()?, &covering).map_err(AgentError::OtherStudy)?;
        let carry = |point: &mut Point| {
            *point = change.carry(point).expect("the covering space keeps every choice");
        };

        let mut records: Vec<_> = self.records.iter().cloned().enumerate().collect();
        for (_, record) in &mut records {
            carry(&mut record.point);
            record.released.iter_mut().for_each(|released| released.carry_over(&change));
        }
        standing.corrected_imports.iter_mut().for_each(|(point, _)| carry(point));
        let bench = &mut standing.bench;
        bench.dropped.iter_mut().for_each(|task| carry(&mut task.point));
        for mut task in std::mem::take(&mut bench.in_hand) {
            carry(&mut task.point);
            if brief.space.objection(&task.point).is_none() {
                bench.in_hand.push(task);
                continue;
            }
            let id = self.id_text(task.id);
            tracing::warn!(
                "{id} is outside the study now, so its result is welcome but not awaited"
            );
            bench.give_up(task);
        }
        let revision = standing.progress.revision + 1;
        standing.progress = Progress { revision, ..Progress::default() };
        (standing.covering, standing.answer, standing.changed_at) = (Some(stored), None, revision);

        self.store.save(&standing, Some(&(&brief).into()), &records)?;
        self.records = records.into_iter().map(|(_, record)| record).collect();
        (self.brief, self.covering, self.standing) = (Some(brief), Some(covering), standing);
        self.model = Default::default();
        Ok(())
    }
}
