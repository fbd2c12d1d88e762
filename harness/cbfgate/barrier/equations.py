"""The composite barrier of Misyats et al., "Embedded Safe Reactive Navigation for Multirotors
Systems using Control Barrier Functions", in float64.

For points p_i relative to the vehicle and its velocity v, in any one frame:

    nu_i = -2 v.p_i - pole0 (|p_i|^2 - epsilon^2)
    h    = -(gamma / kappa) ln sum_i exp(-kappa tanh(nu_i / gamma))

An acceleration a is safe if  Lf h + Lg h . a >= -alpha(h).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cbfgate.base.arrays import Floats


@dataclass(frozen=True)
class Barrier:
    """The paper's barrier for one tuning. Points are (..., n, 3) and velocities (..., 3). A point
    with a NaN in it is absent."""

    epsilon_m: float
    kappa: float
    gamma: float
    pole0: float

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, float]) -> "Barrier":
        return cls(*(parameters[f"CBF_{name}"] for name in ("EPSILON", "KAPPA", "GAMMA", "POLE0")))

    def nu1(self, points_m: Floats, velocity_m_s: Floats) -> Floats:
        nu0 = np.einsum("...i,...i->...", points_m, points_m) - self.epsilon_m**2
        nu0_rate = -2 * np.einsum("...ni,...i->...n", points_m, velocity_m_s)
        return np.asarray(nu0_rate - self.pole0 * nu0)

    def saturated(self, nu1: Floats) -> Floats:
        """nu_1 on the scale of h: gamma tanh(nu_1 / gamma)."""
        return np.asarray(self.gamma * np.tanh(nu1 / self.gamma))

    def compose(self, nu1: Floats) -> Floats:
        """The soft minimum over the last axis; infinite where there is no point."""
        terms = np.exp(-self.kappa * np.tanh(nu1 / self.gamma))
        with np.errstate(divide="ignore"):
            return np.asarray(-self.gamma / self.kappa * np.log(np.nansum(terms, axis=-1)))

    def h(self, points_m: Floats, velocity_m_s: Floats) -> Floats:
        return self.compose(self.nu1(points_m, velocity_m_s))

    def evaluate(self, points_m: Floats, velocity_m_s: Floats) -> tuple[Floats, Floats, Floats]:
        """h, Lf h and Lg h of (k, n, 3) points at once, in a third of the time."""
        squares_m2 = np.einsum("kni,kni->kn", points_m, points_m)
        is_present = ~np.isnan(squares_m2)
        points_m = points_m if is_present.all() else np.where(is_present[..., None], points_m, 0)
        closing = (points_m @ velocity_m_s[..., None])[..., 0]
        nu1 = -2 * closing - self.pole0 * (np.where(is_present, squares_m2, 0) - self.epsilon_m**2)
        saturated = np.tanh(nu1 / self.gamma)
        terms = np.exp(-self.kappa * saturated) * is_present
        total = terms.sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            weights = np.nan_to_num(terms * (1 - saturated**2) / total[:, None])
            h = -self.gamma / self.kappa * np.log(total)
        speeds = np.einsum("ki,ki->k", velocity_m_s, velocity_m_s)[:, None]
        lf = 2 * np.einsum("kn,kn->k", weights, speeds + self.pole0 * closing)
        return h, lf, -2 * (weights[:, None] @ points_m)[:, 0]

    def lie_derivatives(self, points_m: Floats, velocity_m_s: Floats) -> tuple[Floats, Floats]:
        """Lf h (...) and Lg h (..., 3)."""
        saturated = np.tanh(self.nu1(points_m, velocity_m_s) / self.gamma)
        terms = np.exp(-self.kappa * saturated)
        weights = terms * (1 - saturated**2) / np.nansum(terms, axis=-1, keepdims=True)
        velocity = velocity_m_s[..., None, :]
        lf_nu1 = 2 * np.sum(velocity * (velocity + self.pole0 * points_m), axis=-1)
        lf = np.nansum(weights * lf_nu1, axis=-1)
        return lf, np.nansum(weights[..., None] * -2 * points_m, axis=-2)


def class_k(h: Floats, alpha: float) -> Floats:
    return np.where(h >= 0, alpha * h, h / (1 / alpha + np.abs(h)))


def closed_form(nominal_m_s2: Floats, lg: Floats, bound: float) -> Floats:
    """The acceleration nearest the nominal with lg . a >= bound."""
    eta = (bound - lg @ nominal_m_s2) / (lg @ lg) if lg.any() else 0.0
    return nominal_m_s2 + max(0.0, float(eta)) * lg
