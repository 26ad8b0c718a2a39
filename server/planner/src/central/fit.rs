//! The most probable hyperparameters, given all sites' readings together.

use cokg_math::linalg::{Matrix, argmax};
use cokg_math::prior::{LOG_NOISE_RATIO, SharedPrior};

use super::hyperprior::{GREATEST_NUGGET, log_prior, logs, with_logs};
use super::likelihood::{Group, Likelihood};
use super::readings::Pool;
use super::site_terms::{are_allowed, improve_site_terms, log_prior_of, with_suspect_apart};
use super::{Hyperparameters, Repeatability, SiteTerms};

/// A group has this many sites, or fewer once it has `GROUP_READINGS`. The prior is fitted to one
/// group, and each site is compared with its own, so the cost is linear in the number of sites.
const GROUP_SITES: std::ops::RangeInclusive<usize> = 4..=16;
const GROUP_READINGS: usize = 384;
/// Each round starts from the last one's fit, so few steps are needed.
const NEWTON_STEPS: usize = 6;
/// The furthest that a step moves any logarithm.
const LONGEST_STEP: f64 = 2.0;
/// A gain in log probability that is not worth a step.
const NEGLIGIBLE: f64 = 0.1;
/// Turns of choosing the warp and the sites' terms, and then climbing.
const SWEEPS: usize = 3;
/// The log odds against there being any warp. There are many on offer, and one can win by chance.
const AGAINST_WARP: f64 = 8.0;

/// Hyperparameters, and how well they explain a group's readings.
pub(super) struct Fit<'a> {
    pub group: &'a Group<'a>,
    pub model: Hyperparameters,
    pub smooth: Matrix,
    pub likelihood: Likelihood,
}

impl Pool {
    /// The hyperparameters of `prior`, at the sites' own scale. `terms` gives each report's.
    pub fn unfitted(
        &self,
        prior: &SharedPrior,
        repeatability: Repeatability,
        terms: impl Fn(usize) -> SiteTerms,
    ) -> Hyperparameters {
        let nugget = prior.pooling.as_ref().map(|pooling| pooling.detail + pooling.noise);
        Hyperparameters {
            warp: 0,
            length_scales: prior.length_scales.clone(),
            variance: self.typical_variance,
            nugget: nugget.unwrap_or(LOG_NOISE_RATIO.exp()).min(GREATEST_NUGGET),
            repeatability,
            alternatives: Vec::new(),
            remainder: 1.0,
            sites: self.sites.iter().map(|site| terms(site.site)).collect(),
        }
    }

    /// The most probable hyperparameters near `start`, which stays if nothing can be fitted. A
    /// `Noisy` start lets the division of the nugget be fitted too. `turn` picks the first group.
    pub fn fit(&self, start: Hyperparameters, turn: usize) -> Hyperparameters {
        let groups = self.groups(turn);
        let Some((first, others)) = groups.split_first() else { return start };
        let group_of = |members: &[usize]| {
            Group::new(self, members.iter().map(|member| &self.sites[*member]).collect())
        };
        let terms_of =
            |members: &[usize]| members.iter().map(|member| start.sites[*member]).collect();
        let group = group_of(first);
        // Warped and unwarped results favour very different length scales, so each gets a climb.
        let families =
            [0..1, 1..1 + self.warps.len()].into_iter().filter(|warps| !warps.is_empty());
        let fit = |warps| Some(Fit::start(&group, &start, terms_of(first))?.optimise(warps));
        let fits = families.filter_map(fit);
        let Some(mut best) = fits.max_by(|a, b| a.log_posterior().total_cmp(&b.log_posterior()))
        else {
            return start;
        };
        // A site that disagrees can pass for noise or detail, until the prior is fitted afresh.
        if let Some(sites) = with_suspect_apart(&best) {
            let warps = if best.model.warp == 0 { 0..1 } else { 1..1 + self.warps.len() };
            let initial = SharedPrior::initial(start.length_scales.len());
            let afresh =
                Hyperparameters { length_scales: initial.length_scales, ..best.model.clone() };
            let other = Fit::start(
                &group,
                &Hyperparameters { nugget: LOG_NOISE_RATIO.exp(), ..afresh },
                sites,
            );
            best = best.or(other.map(|other| other.optimise(warps)));
        }
        let alternatives = best.alternatives(start.repeatability);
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
        Hyperparameters { sites, alternatives, ..best.model }
    }

    /// The positions of the sites in each group.
    fn groups(&self, turn: usize) -> Vec<Vec<usize>> {
        let (count, mut groups) = (self.sites.len(), Vec::<Vec<usize>>::new());
        let is_full = |group: &[usize]| {
            let readings: usize = group.iter().map(|member| self.sites[*member].count()).sum();
            group.len() >= *GROUP_SITES.end()
                || group.len() >= *GROUP_SITES.start() && readings >= GROUP_READINGS
        };
        for step in 0..count {
            let member = (turn * GROUP_SITES.end() + step) % count;
            match groups.last_mut() {
                // A last few would have too little to be compared with.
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
        // The sites that they disagreed with may have left.
        if !are_allowed(group, &sites) {
            sites.fill(SiteTerms::TYPICAL);
        }
        Self::new(group, Hyperparameters { sites, ..model.clone() }, group.smooth(model))
    }

    fn new(group: &'a Group<'a>, mut model: Hyperparameters, smooth: Matrix) -> Option<Self> {
        let likelihood = group.likelihood(&model, &smooth)?;
        if !group.sites.iter().any(|site| site.has_known_noise()) {
            model.variance = likelihood.best_variance(model.warp);
        }
        Some(Self { group, model, smooth, likelihood })
    }

    /// Under other hyperparameters with the same length scales, at the variance that suits them.
    pub fn under(&self, model: Hyperparameters) -> Option<Self> {
        let fit = Self::new(self.group, model, self.smooth.clone())?;
        if !self.group.sites.iter().any(|site| site.has_known_noise()) {
            return Some(fit);
        }
        // That estimate scales the known noise too, so it is only worth a try.
        let variance = fit.likelihood.best_variance(fit.model.warp);
        let rescaled = Hyperparameters { variance, ..fit.model.clone() };
        Some(fit.or(Self::new(self.group, rescaled, self.smooth.clone())))
    }

    pub fn log_posterior(&self) -> f64 {
        self.likelihood.at(self.model.warp, self.model.variance)
            + log_prior(&self.model, self.group.pool).0
            + log_prior_of(self.group, &self.model.sites)
            + self.model.repeatability.log_prior()
            - if self.model.warp > 0 { AGAINST_WARP } else { 0.0 }
    }

    /// The better of this and `other`.
    pub fn or(self, other: Option<Self>) -> Self {
        other.filter(|other| other.log_posterior() > self.log_posterior()).unwrap_or(self)
    }

    fn optimise(mut self, warps: std::ops::Range<usize>) -> Self {
        let divides = matches!(self.model.repeatability, Repeatability::Noisy(_));
        self = self.with_best_of(&warps).unwrap_or(self);
        for _ in 0..SWEEPS {
            self = self.climb();
            let before = self.log_posterior();
            let sites = self.model.sites.clone();
            self = improve_site_terms(self);
            // The nugget had swollen to cover those differences, and would now pass for detail.
            if self.model.sites != sites {
                self = self.climb();
            }
            for repeatability in Repeatability::DIVISIONS.into_iter().filter(|_| divides) {
                let other = self.under(Hyperparameters { repeatability, ..self.model.clone() });
                self = self.or(other);
            }
            let other = self.with_best_of(&warps);
            self = self.or(other);
            if self.log_posterior() < before + NEGLIGIBLE {
                break;
            }
        }
        self
    }

    /// The other divisions of the nugget that the readings leave open, with their probabilities.
    fn alternatives(&self, start: Repeatability) -> Vec<(Repeatability, f64)> {
        let odds = |repeatability| {
            let other = self.under(Hyperparameters { repeatability, ..self.model.clone() })?;
            Some((repeatability, (other.log_posterior() - self.log_posterior()).min(0.0).exp()))
        };
        let mut all: Vec<_> = match start {
            Repeatability::Exact => return Vec::new(),
            Repeatability::Untested => return vec![(Repeatability::Exact, 0.5)],
            Repeatability::Noisy(_) => {
                Repeatability::DIVISIONS.into_iter().filter_map(odds).collect()
            }
        };
        let total: f64 = all.iter().map(|(_, odds)| odds).sum();
        all.iter_mut().for_each(|(_, odds)| *odds /= total);
        all.retain(|(division, probability)| {
            *division != self.model.repeatability && *probability > 0.02
        });
        all
    }

    /// Under the likeliest of `warps`.
    fn with_best_of(&self, warps: &std::ops::Range<usize>) -> Option<Self> {
        let under = |warp| {
            let variance = self.likelihood.best_variance(warp);
            self.under(Hyperparameters { warp, variance, ..self.model.clone() })
        };
        // Each warp stretches such errors differently, so no one covariance can compare them.
        if self.group.sites.iter().any(|site| site.has_own_errors()) {
            return warps.clone().filter_map(under).reduce(|best, other| best.or(Some(other)));
        }
        let score = |warp| self.likelihood.at(warp, self.likelihood.best_variance(warp));
        under(warps.start + argmax(warps.clone().map(score)))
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

    fn step(&self) -> Option<Self> {
        let (mut gradient, mut information) =
            self.group.derivatives(&self.model, &self.smooth, &self.likelihood);
        let (_, prior_gradient, prior_information) = log_prior(&self.model, self.group.pool);
        gradient += prior_gradient;
        information += prior_information + Matrix::identity(gradient.len(), gradient.len()) * 1e-3;
        let mut step = information.cholesky()?.solve(&gradient);
        if step.dot(&gradient) / 2.0 < NEGLIGIBLE {
            return None;
        }
        step *= f64::min(1.0, LONGEST_STEP / step.amax());
        [1.0, 0.3, 0.1].into_iter().find_map(|share| {
            let model = with_logs(&self.model, &(logs(&self.model) + &step * share));
            let smooth = self.group.smooth(&model);
            let fit = Self::new(self.group, model, smooth)?;
            (fit.log_posterior() > self.log_posterior()).then_some(fit)
        })
    }
}
