//! Finding the most probable hyperparameters, given all sites' evidence together.

use std::ops::{Range, RangeInclusive};

use cokg_math::linalg::{Matrix, argmax};
use cokg_math::prior::{LOG_NOISE_RATIO, SharedPrior};

use super::hyperparameters::{Hyperparameters, Repeatability, SiteTerms};
use super::hyperprior::{GREATEST_NUGGET, log_prior, logs, with_logs};
use super::likelihood::Group;
use super::log_posterior::Fit;
use super::pool::Pool;
use super::pseudo_observations::PseudoObservations;
use super::site_terms::{are_allowed, improve_site_terms, with_suspect_apart};
use crate::round::Disagreement;

/// How many sites are weighed together. The prior is fitted to one such group, and each site is
/// compared with the rest of its own group, so the cost is linear in the number of sites.
const GROUP_SITES: RangeInclusive<usize> = 4..=16;
/// A group with this many pseudo-observations takes no more sites than it must.
const GROUP_OBSERVATIONS: usize = 384;
/// Each round starts from the last one's fit, so few steps are needed.
const NEWTON_STEPS: usize = 6;
/// The furthest that a step moves any logarithm.
const LONGEST_STEP: f64 = 2.0;
/// A gain in log probability that is not worth a step.
const NEGLIGIBLE: f64 = 0.1;
/// How often the fit goes round: Newton's method, the sites' terms, the nugget's division, the warp.
const SWEEPS: usize = 3;

impl Pool {
    /// Where a fit starts: the requested `prior`, at the sites' own scale.
    pub fn unfitted(&self, prior: &SharedPrior, repeatability: Repeatability) -> Hyperparameters {
        let nugget = prior.pooling.as_ref().map(|pooling| pooling.detail + pooling.noise);
        let terms = |site: &PseudoObservations| match site.disagreement {
            Some(Disagreement::Suspected | Disagreement::Shape) => SiteTerms::APART,
            _ => SiteTerms::TYPICAL,
        };
        Hyperparameters {
            warp: 0,
            kernel: self.requested.clone(),
            variance: self.typical_variance,
            nugget: nugget.unwrap_or(LOG_NOISE_RATIO.exp()).min(GREATEST_NUGGET),
            repeatability,
            sites: self.sites.iter().map(terms).collect(),
        }
    }

    /// The most probable hyperparameters near `start`, or `start` itself if nothing can be fitted. A
    /// `Noisy` start lets the division of the nugget be fitted too. `turn` picks the group that the
    /// prior is fitted to.
    pub fn fit(&self, start: Hyperparameters, turn: usize) -> Hyperparameters {
        let groups = self.groups(turn);
        let Some((first, others)) = groups.split_first() else { return start };
        let group_of = |members: &[usize]| {
            Group::new(self, members.iter().map(|member| &self.sites[*member]).collect())
        };
        let terms_of =
            |members: &[usize]| members.iter().map(|member| start.sites[*member]).collect();
        let group = group_of(first);
        // Warped and unwarped results favour very different length scales, so each is fitted apart.
        let [unwarped, warped] = [0..1, 1..1 + self.warps.len()];
        let fit = |warps| Some(Fit::start(&group, &start, terms_of(first))?.optimise(warps));
        let fits = [&unwarped, &warped].into_iter().filter(|all| !all.is_empty()).filter_map(fit);
        let Some(mut best) = fits.reduce(|best, other| best.or(Some(other))) else { return start };
        // A site that disagrees can pass for noise or detail, until the prior is fitted afresh.
        if let Some(sites) = with_suspect_apart(&best) {
            let warps = if best.model.warp == 0 { &unwarped } else { &warped };
            let kernel = SharedPrior::initial(self.inducing.ncols()).kernel(self.requested.family);
            let afresh =
                Hyperparameters { kernel, nugget: LOG_NOISE_RATIO.exp(), ..best.model.clone() };
            best = best.or(Fit::start(&group, &afresh, sites).map(|other| other.optimise(warps)));
        }
        let mut sites = start.sites.clone();
        let mut adopt = |members: &[usize], model: &Hyperparameters| {
            members.iter().zip(&model.sites).for_each(|(member, terms)| sites[*member] = *terms);
        };
        adopt(first, &best.model);
        for members in others {
            if let Some(fit) = Fit::start(&group_of(members), &best.model, terms_of(members)) {
                adopt(members, &improve_site_terms(fit).model);
            }
        }
        Hyperparameters { sites, ..best.model }
    }

    /// The positions of the sites in each group.
    fn groups(&self, turn: usize) -> Vec<Vec<usize>> {
        let (count, mut groups) = (self.sites.len(), Vec::<Vec<usize>>::new());
        let is_full = |group: &[usize]| {
            let observations: usize = group.iter().map(|member| self.sites[*member].count()).sum();
            group.len() >= *GROUP_SITES.end()
                || group.len() >= *GROUP_SITES.start() && observations >= GROUP_OBSERVATIONS
        };
        for step in 0..count {
            let member = (turn * GROUP_SITES.end() + step) % count;
            match groups.last_mut() {
                // A group of the last few sites would have too little to be compared with.
                Some(group) if !is_full(group) || count - step < *GROUP_SITES.start() => {
                    group.push(member)
                }
                _ => groups.push(vec![member]),
            }
        }
        groups
    }
}

impl<'a> Fit<'a> {
    fn start(
        group: &'a Group<'a>,
        model: &Hyperparameters,
        mut sites: Vec<SiteTerms>,
    ) -> Option<Self> {
        // The majority that overruled a site may have withdrawn since.
        if !are_allowed(group, &sites) {
            sites.fill(SiteTerms::TYPICAL);
        }
        Self::new(group, Hyperparameters { sites, ..model.clone() })
    }

    /// Improves each kind of hyperparameter in turn, with a warp from among `warps`.
    fn optimise(mut self, warps: &Range<usize>) -> Self {
        let divides = matches!(self.model.repeatability, Repeatability::Noisy(_));
        self = self.with_best_of(warps).unwrap_or(self);
        for _ in 0..SWEEPS {
            self = self.climb();
            let before = self.log_posterior();
            let sites = self.model.sites.clone();
            self = improve_site_terms(self);
            // The nugget had grown to cover the sites' differences. Fit it again before it is
            // divided, or the excess would pass for detail.
            if self.model.sites != sites {
                self = self.climb();
            }
            for repeatability in Repeatability::DIVISIONS.into_iter().filter(|_| divides) {
                let other = self.under(Hyperparameters { repeatability, ..self.model.clone() });
                self = self.or(other);
            }
            let other = self.with_best_of(warps);
            self = self.or(other);
            if self.log_posterior() < before + NEGLIGIBLE {
                break;
            }
        }
        self
    }

    /// The fit under the likeliest of `warps`.
    fn with_best_of(&self, warps: &Range<usize>) -> Option<Self> {
        let score = |warp| self.likelihood.at(warp, self.likelihood.best_variance(warp));
        let warp = warps.start + argmax(warps.clone().map(score));
        let variance = self.likelihood.best_variance(warp);
        self.under(Hyperparameters { warp, variance, ..self.model.clone() })
    }

    /// Damped Newton steps on the continuous hyperparameters.
    fn climb(mut self) -> Self {
        for _ in 0..NEWTON_STEPS {
            let Some(better) = self.step() else { break };
            let gain = better.log_posterior() - self.log_posterior();
            self = better;
            if gain < NEGLIGIBLE {
                break;
            }
        }
        self
    }

    /// One step, shortened until it gains. It is `None` at the top.
    fn step(&self) -> Option<Self> {
        let (mut gradient, mut information) =
            self.group.derivatives(&self.model, &self.smooth, &self.likelihood);
        let (_, prior) = log_prior(&self.model);
        gradient += prior.gradient;
        information += prior.information + Matrix::identity(gradient.len(), gradient.len()) * 1e-3;
        let mut step = information.cholesky()?.solve(&gradient);
        if step.dot(&gradient) / 2.0 < NEGLIGIBLE {
            return None;
        }
        step *= f64::min(1.0, LONGEST_STEP / step.amax());
        [1.0, 0.3, 0.1].into_iter().find_map(|share| {
            let model = with_logs(&self.model, &(logs(&self.model) + &step * share));
            let fit = Self::new(self.group, model)?;
            (fit.log_posterior() > self.log_posterior()).then_some(fit)
        })
    }
}
