"""Debt that matures, posed on the finite-difference engine."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Status, first_failure, first_status
from psdjax.numerics import FiniteDifference, fd
from psdjax.numerics.fd import implicit, mesh
from psdjax.numerics.fd.linear import step_back_unguarded
from psdjax.numerics.runtime.jaxprs import held
from psdjax.perpetual.boundary import recovered_in_default
from psdjax.perpetual.coupons import Obligation
from psdjax.perpetual.firm import AnyFirm, DiffusionFirm, Firm
from psdjax.perpetual.numerical import Diffusive
from psdjax.term.terms import Terms, Valuation, annuity, standing

_CELLS, _STEPS, _TOLERANCE = 256, 32, 5e-3
_FURTHEST = 40.0  # foldings from today's state, beyond which a place needs no nodes of its own


@dataclasses.dataclass(frozen=True)
class MaturingDebtProblem:
    """One firm and its debt. A state is a `Firm`'s assets, or else a cash flow."""

    scales: Diffusive  # which knows the firm's law, its assets and the coupon in each state
    terms: Terms
    nodes: Array

    @classmethod
    def of(
        cls, debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms
    ) -> "MaturingDebtProblem":
        assert isinstance(firm, Firm | DiffusionFirm)
        scales = Diffusive(debt, firm, rate, jnp.zeros(0))
        if not isinstance(firm, Firm):  # whose assets must be solved for
            scales = Diffusive.meshed(debt, firm, rate, 64)
        nodes = held(lambda: cls(scales, terms, jnp.zeros(0))._placed())
        if isinstance(firm, Firm):
            scales = dataclasses.replace(scales, nodes=nodes)
        return cls(scales, terms, nodes)

    @property
    def method(self) -> FiniteDifference:
        assert isinstance(self.terms.method, FiniteDifference)
        return self.terms.method

    def assets(self, state: Array) -> Array:
        return self.scales.measure("assets", state)

    def coupon(self, state: Array) -> Array:
        return self.scales.payment(state, state)

    def recovered(self, state: Array) -> Array:
        return recovered_in_default(self.scales.firm, self.assets(state))

    def _placed(self) -> Array:
        """Nodes that are fine around today's state, the principal's and the likely boundary."""
        scales, maturity, principal = self.scales, self.terms.maturity, self.terms.principal
        # Discounting at 1 / maturity gives the survey the lengths that matter until then.
        discount = jnp.maximum(scales.rate, 0) + 1 / maturity
        surveyed = mesh.survey(scales.drift, scales.volatility, discount, scales.today)
        states, foldings = surveyed.states, surveyed.foldings

        # The shareholders default a little below the state where they pay in and are under water.
        def comfort(x: Array) -> Array:
            owed = (1 - scales.firm.tax) * self.coupon(x) * annuity(scales.rate, maturity)
            owed += principal * jnp.exp(-scales.rate * maturity)
            return jnp.maximum(scales.net_flow(x, x) / discount, self.assets(x) - owed)

        comforts = jax.vmap(comfort)(states)
        last = jnp.max(jnp.where(comforts[:-1] < 0, jnp.arange(states.size - 1), 0))
        share = jnp.clip(comforts[last] / (comforts[last] - comforts[last + 1]), 0, 1)
        depth = foldings[last] + jnp.nan_to_num(share) * (foldings[last + 1] - foldings[last])
        at_principal = mesh.interpolate(scales.state("assets", principal), states, foldings)
        depths = jnp.stack([at_principal, depth, depth - 2])
        matters = jnp.stack([principal > 0, *[(comforts < 0).any()] * 2])
        depths = jnp.where(matters, jnp.clip(depths, -_FURTHEST, _FURTHEST), 0)
        around = jnp.append(scales.today, mesh.interpolate(depths, foldings, states))
        return mesh.place(surveyed, around, self.method.cells or _CELLS)

    def _equation(self, flow: Callable[[Array], Array]) -> fd.Equation:
        scales = self.scales
        jumps = (
            scales.debt.breaks(scales, scales.today),
            scales.state("assets", self.terms.principal),
        )
        return fd.Equation(
            drift=scales.drift,
            volatility=scales.volatility,
            discount=scales.rate,
            flow=flow,
            jumps=jnp.append(*jumps),
        )

    def solved(self) -> fd.Evolution:
        """The equity. Its claims are the debt and the chance of default."""
        principal, equation = (
            self.terms.principal,
            self._equation(lambda x: self.scales.net_flow(x, x)),
        )

        def repays(x: Array) -> Array:
            return self.assets(x) >= principal

        equity = fd.Claim(
            terminal=lambda x: jnp.where(repays(x), self.assets(x) - principal, 0),
            flow=equation.flow,
        )
        debt = fd.Claim(
            terminal=lambda x: jnp.where(repays(x), principal, self.recovered(x)),
            flow=self.coupon,
            stop=self.recovered,
        )
        flat = fd.Slope(0.0)
        chance = fd.Claim(
            terminal=lambda x: ~repays(x), stop=1.0, discount=0.0, lower=flat, upper=flat
        )
        claims = equity, debt, chance
        problem = implicit.EvolvingProblem(equation, claims, self.terms.maturity, True, None)
        return implicit.step_back_choosing(problem, self.nodes, self.method.steps or _STEPS)

    def riskless(self) -> Array:
        """What the debt would be worth if the firm never defaulted."""
        ends, (maturity, principal) = (
            (fd.Far(), fd.Far()),
            (self.terms.maturity, self.terms.principal),
        )
        found = step_back_unguarded(
            self._equation(self.coupon), self.nodes, principal, maturity, ends, 8
        )
        return found.value(self.scales.today)

    def today(
        self, claim: fd.Interpolant, boundary: Array, in_default: Callable[[Array], Array]
    ) -> Array:
        """A claim's value now. It has a kink at the boundary, which no interpolant may cross.

        So just above it the value is from a cubic through the boundary and three states beyond.
        """
        state, nodes = self.scales.today, self.nodes
        edge = jnp.where(jnp.isfinite(boundary), boundary, nodes[0])
        width = lax.stop_gradient(mesh.interpolate(edge, nodes[:-1], jnp.diff(nodes)))
        places, away = (0, 2, 3, 4), jnp.clip((state - edge) / width, 0, 2)
        known = [
            in_default(edge),
            *(claim(jnp.minimum(edge + k * width, nodes[-1])) for k in places[1:]),
        ]
        cubic = sum(
            x * math.prod((away - j) / (k - j) for j in places if j != k)
            for k, x in zip(places, known, strict=True)
        )
        near = jnp.where(jnp.isfinite(boundary) & (away < 2), cubic, claim(state))
        return jnp.where(state <= boundary, in_default(state), near)


def by_finite_differences(debt: Obligation, firm: AnyFirm, rate: Array, terms: Terms) -> Valuation:
    """Value one firm's claims. A failure shows only in the status."""
    model = MaturingDebtProblem.of(debt, firm, rate, terms)
    solution, today = model.solved(), model.scales.today
    assert solution.lower is not None
    assert solution.times is not None
    equity = model.today(solution.value, solution.lower[0], jnp.zeros_like)
    worth = model.today(solution.claims[0], solution.lower[0], model.recovered)
    chance = model.today(solution.claims[1], solution.lower[0], jnp.ones_like)

    error = lax.stop_gradient(
        jnp.maximum(solution.value.error(today), solution.claims[0].error(today))
    )
    allowed = (model.method.tolerance or _TOLERANCE) * abs(model.assets(today))
    status = first_failure(
        standing(debt, firm, rate, terms),
        *([] if isinstance(firm, Firm) else [model.scales.status]),
        solution.status,
        first_status({Status.INACCURATE: ~(error <= allowed)}),
    )
    boundaries = jnp.maximum(solution.lower, 0) if isinstance(firm, Firm) else solution.lower
    return Valuation(
        status, equity, worth, chance, solution.times, boundaries, model.coupon(today), error
    )
