"""A normal mean, whose tipping points and Bayes factors are known exactly."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import optimize, stats

from tests.helpers import autocorrelated, posterior


@dataclass
class Trial:
    """An effect with a N(0, `prior_sd`) prior, estimated as `estimate` with this `error`."""

    estimate: float
    error: float = 1.0
    prior_sd: float = 10.0

    def model(self):
        with pm.Model() as model:
            pm.Normal(
                "y", pm.Normal("effect", 0, self.prior_sd), self.error, observed=self.estimate
            )
        return model

    def exact(self, mean, sd):
        variance = 1 / (sd**-2 + self.error**-2)
        return stats.norm(variance * (mean / sd**2 + self.estimate / self.error**2), variance**0.5)

    def log_evidence(self, mean, sd):
        return stats.norm.logpdf(self.estimate, mean, np.hypot(sd, self.error))

    def log_bayes_factor(self, mean, sd=0.0):
        return self.log_evidence(mean, sd) - self.log_evidence(0, self.prior_sd)

    def fit(self, rng, rho=0.0):
        law = self.exact(0, self.prior_sd)
        return posterior(effect=law.mean() + law.std() * autocorrelated(rng, rho, 4000))

    def sceptical_scale(self, level):
        return optimize.brentq(lambda sd: self.exact(0, sd).sf(0) - level, 1e-3, 1e3)

    def borrowed_weight(self, level, mean, sd):
        """That of N(mean, sd) in a mixture with the present prior."""

        def probability(weight):
            parts = (mean, sd), (0, self.prior_sd)
            shares = np.array([weight, 1 - weight]) * [np.exp(self.log_evidence(*p)) for p in parts]
            return shares @ [self.exact(*part).sf(0) for part in parts] / shares.sum()

        return optimize.brentq(lambda weight: probability(weight) - level, 0, 1)

    def robust_mixture(self, mean, sd):
        return lambda w: {
            "effect": pm.NormalMixture.dist([w, 1 - w], [mean, 0], [sd, self.prior_sd])
        }


def sceptical(sd):
    return {"effect": pm.Normal.dist(0, sd)}


def benefit(draws):
    return draws["effect"] > 0
