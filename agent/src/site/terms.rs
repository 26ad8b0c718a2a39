//! The study that a site has agreed to, and what it does when that changes.

use cokg_common::protocol::Progress;
use cokg_common::space::{Change, Point, Space};
use cokg_common::study::{Brief, difference, space_changes};
use cokg_common::wire::{WireError, v1};
use cokg_common::wording::IMPORT;

use super::Site;
use crate::store::Standing;
use crate::{AgentError, Connection};

impl Site {
    /// The study that this site accepted.
    pub fn brief(&self) -> Result<&Brief, AgentError> {
        let remedy = || format!("this site has no study yet; start with `run`, `ask` or {IMPORT}");
        self.brief.as_ref().ok_or_else(|| AgentError::Usage(remedy()))
    }

    /// The study's space, stretched to every value that it has ever had. Records lie in this.
    pub fn record_space(&self) -> Result<&Space, AgentError> {
        Ok(self.covering.as_ref().unwrap_or(&self.brief()?.space))
    }

    /// Accepts a study. Once there is a record or a point in hand, its goal must stay, and so must
    /// its space unless the site [accepts changes](crate::Settings::accept_changes).
    pub fn accept(&mut self, brief: Brief) -> Result<(), AgentError> {
        self.accept_with(brief, self.standing.clone(), false)
    }

    /// Whether a connection leads to the organiser that this site last joined, as far as can be told
    /// without making it.
    pub(crate) fn knows_organiser(&self, connection: &Connection) -> Result<bool, AgentError> {
        Ok(self.store.connection()?.is_none_or(|last| last.has_organiser_of(connection)))
    }

    /// Refuses to take records to another organiser unasked. One who has lost the database still
    /// has the authority, and one who has lost the authority still has the study's id.
    pub(crate) fn check_organiser(
        &self,
        connection: &Connection,
        study_id: &str,
    ) -> Result<(), AgentError> {
        let is_same_study = self.standing.study_id.as_ref().is_none_or(|own| own == study_id);
        let is_free = self.carries_over || self.records.is_empty();
        let is_allowed = is_same_study || is_free || self.knows_organiser(connection)?;
        is_allowed.then_some(()).ok_or(AgentError::OtherOrganiser)
    }

    /// Accepts the study that the coordinator described.
    #[doc(hidden)]
    pub fn joined(&mut self, response: v1::JoinResponse) -> Result<(), AgentError> {
        if self.lends && !response.takes_lenders {
            return Err(AgentError::NoLending);
        }
        let brief = Brief::try_from(response.brief.unwrap_or_default())?;
        let mut standing = self.standing.clone();
        let is_same_study = standing.study_id.as_ref() == Some(&response.study_id);
        if standing.study_id.is_some() && !is_same_study {
            standing.bench.forget_rounds();
            (standing.answer, standing.carried_records) = (None, self.records.len());
        } else if let Some(name) = standing.name.as_ref().filter(|name| **name != response.site) {
            let change =
                format!("this site joined as `{name}`, not `{}`", response.site.escape_debug());
            return Err(AgentError::OtherStudy(change));
        }
        let has_new_space = standing.space_revision != response.space_revision;
        let has_new_aims = self.brief.as_ref().is_some_and(|old| old.outcomes != brief.outcomes);
        standing
            .answer
            .take_if(|answer| answer.rounds < brief.rounds || has_new_space || has_new_aims);
        (standing.study_id, standing.name) = (Some(response.study_id), Some(response.site));
        (standing.space_revision, standing.lends) = (response.space_revision, self.lends);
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
        standing.ranges.check(Some(&brief))?;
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
        let has_same_outcomes =
            (old.outcome_names(), old.directions()) == (brief.outcome_names(), brief.directions());
        let can_carry = has_same_outcomes && Change::between(&old.space, &brief.space).is_ok();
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
        covering.space = brief.space.covering(self.record_space()?).map_err(WireError::from)?;
        let stored = v1::Brief::from(&covering);
        let covering = Brief::try_from(stored.clone())?.space.resting_as(&brief.space);
        let change =
            Change::renaming(self.record_space()?, &covering).map_err(AgentError::OtherStudy)?;
        let earlier = self.record_space()?;
        if let Some(switched) =
            self.records.iter().find_map(|at| change.switched(earlier, &at.point))
        {
            return Err(AgentError::Usage(format!(
                "a value has come back to the study with another `when` for `{}` than this site's \
                 records had. Ask the organiser to restore that `when`, or to give the value a new name",
                switched.name()
            )));
        }
        let carry = |point: &mut Point| {
            *point = change.carry(point).expect("the covering space keeps every choice");
        };

        let mut records: Vec<_> = self.records.iter().cloned().enumerate().collect();
        for (_, record) in &mut records {
            carry(&mut record.point);
            record.released.iter_mut().flatten().for_each(|released| released.carry_over(&change));
        }
        standing.corrected_imports.iter_mut().for_each(|(point, _)| carry(point));
        standing
            .superseded
            .iter_mut()
            .flat_map(|old| [&mut old.exact, &mut old.point])
            .for_each(carry);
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
        (standing.covering, standing.answer, standing.priors) = (Some(stored), None, Vec::new());
        if let Some(log) = &self.log {
            standing.earlier_reports = log.reports()?.count();
        }

        self.store.save(&standing, Some(&(&brief).into()), &records)?;
        self.records = records.into_iter().map(|(_, record)| record).collect();
        (self.brief, self.covering, self.standing) = (Some(brief), Some(covering), standing);
        self.models.clear();
        Ok(())
    }
}
