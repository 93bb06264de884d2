"""Any coupon under any diffusion, on the finite-difference engine (Manso et al., Theorem 1)."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from psdjax._status import Solution, Status, first_failure, first_status
from psdjax.numerics import fd
from psdjax.numerics.fd import mesh
from psdjax.numerics.fd.interpolant import worst_error_near
from psdjax.numerics.fd.linear import step_back_unguarded
from psdjax.numerics.fd.policy import Problem
from psdjax.numerics.fd.problem import Coefficient, Condition, clamp
from psdjax.numerics.fd.stationary import solve_unguarded
from psdjax.numerics.runtime.jaxprs import held
from psdjax.numerics.solvers.roots import implicit_root, newton
from psdjax.perpetual.coupons import Measure, Obligation
from psdjax.perpetual.firm import DiffusionFirm, Firm
from psdjax.perpetual.solver import AbstractOneRegimeSolver, AbstractSolver, Legs


def nodes_for(sketch: AbstractSolver, surveyed: mesh.Survey, cells: int) -> Array:
    """Return nodes that are fine near today's state, the likely boundary and the coupon's steps."""
    debt, firm, rate, states = sketch.debt, sketch.firm, sketch.rate, surveyed.states

    # The shareholders default a little below the state where they start to pay in, and
    # below the one where the assets stop covering the coupons for ever.
    def in_trouble(x: Array) -> Array:
        owed = (1 - firm.tax) * sketch.payment(x, x) / rate
        return (sketch.net_flow(x, x) < 0) & (sketch.measure("assets", x) < owed)

    troubled = jax.vmap(in_trouble)(states)
    place = jnp.max(jnp.where(troubled, jnp.arange(states.size), 0))
    likely = states[jnp.maximum(place - jnp.array([0, 3]), 0)]
    likely = jnp.where(troubled.any(), likely, sketch.today)
    breaks = debt.breaks(sketch, likely[1])
    depths = mesh.interpolate(breaks, states, surveyed.foldings)
    lowest = jnp.where(troubled.any(), likely[1], states[0])
    matter = (breaks > lowest) & (jnp.abs(depths) < 25)
    others = jnp.append(jnp.where(matter, breaks, sketch.today), sketch.today)
    return mesh.place(surveyed, jnp.append(likely, others), cells)


@dataclasses.dataclass(frozen=True)
class Diffusive(AbstractOneRegimeSolver):
    nodes: Array
    assets: fd.Stationary | None = None  # a DiffusionFirm's, as a function of its cash flow

    @classmethod
    def meshed(
        cls, debt: Obligation, firm: Firm | DiffusionFirm, rate: Array, cells: int
    ) -> "Diffusive":
        """With nodes that are fine around today's state and around the likely boundary."""
        draft = cls(debt, firm, rate, jnp.zeros(0))

        def choose_nodes() -> Array:
            surveyed = mesh.survey(draft.drift, draft.volatility, rate, draft.today)
            return nodes_for(cls(debt, firm, rate, surveyed.states), surveyed, cells)

        nodes = held(choose_nodes)
        if isinstance(firm, Firm):
            return cls(debt, firm, rate, nodes)
        assets = draft._solve(nodes, lambda x: x, lax.stop_gradient(draft.today), rate, fd.Far())
        return cls(debt, firm, rate, nodes, assets)

    def drift(self, x: Array) -> Array:
        return self.firm.drift * x if isinstance(self.firm, Firm) else self.firm.drift(x)

    def volatility(self, x: Array) -> Array:
        return self.firm.volatility * x if isinstance(self.firm, Firm) else self.firm.volatility(x)

    def _solve(
        self, nodes: Array, flow: Coefficient, jumps: object, discount: Array, lower: Condition
    ) -> fd.Stationary:
        equation = fd.Equation(
            drift=self.drift,
            volatility=self.volatility,
            discount=discount,
            flow=flow,
            jumps=jumps,
        )
        return solve_unguarded(Problem(equation, nodes, (lower, fd.Far())))

    @property
    def lowest(self) -> Array:
        return self.nodes[0]

    @property
    def survey(self) -> Array:
        return self.nodes

    @property
    def status(self) -> Array:
        return first_failure(super().status, *([] if self.assets is None else [self.assets.status]))

    def measure(self, on: Measure, state: Array) -> Array:
        if isinstance(self.firm, Firm) or on != "assets":
            return super().measure(on, state)
        if self.assets is None:
            today, payout = self._rough_assets()
            return today + (state - self.today) / payout
        return self.assets.value(clamp(state, self.nodes[0], self.nodes[-1]))

    def state(self, on: Measure, level: Array) -> Array:
        if isinstance(self.firm, Firm) or on != "assets":
            return super().state(on, level)
        if self.assets is None:
            today, payout = self._rough_assets()
            return self.today + (level - today) * payout
        curve = self.assets.value
        level = clamp(level, curve.values[1], curve.values[-2])

        def invert() -> Array:
            def excess(x: Array) -> tuple[Array, Array]:
                x = jnp.clip(x, curve.nodes[0], curve.nodes[-1])
                return curve(x) - level, curve.slope(x)

            start = mesh.interpolate(level, curve.values, curve.nodes)
            return newton(excess, start, lambda miss, _: miss == 0, most=5)[0]

        return implicit_root(lambda x, args: args[0](x) - args[1], held(invert), (curve, level))

    def _rough_assets(self) -> tuple[Array, Array]:
        """Today's assets, and cash flow per unit of further assets, were the drift linear."""
        drift, growth = jax.jvp(self.drift, (self.today,), (jnp.ones_like(self.today),))
        payout = jnp.where(growth < self.rate, self.rate - growth, self.rate)
        return (self.today + drift / payout) / self.rate, payout

    def span(self, share: Array) -> Array:
        places = jnp.linspace(0, 1, self.nodes.size)
        return mesh.interpolate(0.1 + 0.8 * share, places, self.nodes)

    def legs(self, boundary: Array, discount: Array) -> Legs:
        never = boundary <= self.nodes[0]
        nodes = jnp.where(self.nodes > boundary, self.nodes, boundary)
        jumps = jnp.append(self.debt.breaks(self, boundary), lax.stop_gradient(self.today))
        alive = clamp(self.today, nodes[0], nodes[-1])

        def leg(coupons: Array) -> tuple[Array, Array, Array, Array]:
            def flow(x: Array) -> Array:
                return coupons * self.payment(x, boundary)

            # A firm that never defaults pays its coupon at the lowest state for ever.
            last = jnp.where(never, flow(nodes[0]) / discount, 1 - coupons)
            found = self._solve(nodes, flow, jumps, discount, fd.Value(last))
            curve = found.value
            error = jnp.maximum(curve.error(alive), worst_error_near(curve, alive))
            return curve(alive), curve.slopes[0], error, found.status

        values, slopes, errors, statuses = jax.vmap(leg)(jnp.array([1.0, 0.0]))
        assets, at_default = (jnp.abs(self.measure("assets", x)) for x in (alive, nodes[0]))
        error = errors[0] + errors[1] * at_default
        if self.assets is not None:
            error += self.assets.value.error(alive) + values[1] * self.assets.value.error(nodes[0])
        outside = first_status({Status.INACCURATE: boundary >= self.nodes[-4]})
        status = first_failure(outside, *statuses)
        return Legs(values[0], values[1], slopes[0], slopes[1], error / assets, status)

    def optimal_boundary(self) -> Solution:
        flow = functools.partial(self.net_flow, boundary=self.today)
        jumps = self.debt.breaks(self, self.today)
        equity = self._solve(self.nodes, flow, jumps, self.rate, fd.Stop())
        # What lies beyond the boundary matters only to a firm that is there.
        beside_the_point = (equity.status == Status.SEVERAL_REGIONS) & (self.today > equity.lower)
        beside_the_point &= (
            equity.value.values
            >= -10 * equity.value.errors - 1e-6 * jnp.abs(self.measure("assets", self.today))
        ).all()
        status = jnp.where(beside_the_point, jnp.int32(Status.OK), equity.status)
        if isinstance(self.firm, Firm):  # one that owes anything with no assets left does default
            missed = (equity.lower <= self.lowest) & (flow(self.lowest) < 0)
            status = first_failure(status, first_status({Status.INACCURATE: missed}))
        return Solution(
            status, jnp.where(equity.lower > self.nodes[0], equity.lower, self.nodes[0])
        )

    def default_probability(self, boundary: Array, horizon: Array) -> Solution:
        live = (self.today > boundary) & (horizon > 0) & (boundary > self.nodes[0])
        cells = self.nodes.size - 1
        years = jnp.where(live, horizon, 1)
        # Discounting at 1 / horizon gives the survey the lengths that matter over the horizon.
        states, lengths, _, foldings = held(
            lambda: mesh.survey(self.drift, self.volatility, 1 / years, self.today)
        )
        reach = mesh.interpolate(jnp.array([-16.0, 8.0]), foldings, lengths)
        lowest = mesh.interpolate(reach[0], lengths, states)
        within = live & (boundary > lowest)
        bottom = jnp.where(within, boundary, lowest)

        def side(length: Array) -> Array:
            shares = jnp.linspace(0, 1, 2 * cells + 1)
            return lax.stop_gradient(mesh.interpolate(length * shares, lengths, states))

        below, above = side(mesh.interpolate(bottom, states, lengths)), side(reach[1])
        below = self.today + (bottom - self.today) * (below - below[0]) / (below[-1] - below[0])
        nodes = jnp.concatenate([below[:0:-1], above + (self.today - above[0])])
        equation = fd.Equation(drift=self.drift, volatility=self.volatility, discount=0.0)
        ends = fd.Value(within.astype(float)), fd.Slope(0.0)
        found = step_back_unguarded(equation, nodes, 0.0, years, ends, cells)
        chance, error = found.values[2 * cells], found.errors[2 * cells]
        status = first_status({Status.INACCURATE: error > 1e-3}, found.status)
        ended = (self.today <= boundary).astype(float)
        return Solution(status, jnp.where(live, jnp.clip(chance, 0, 1), ended))
