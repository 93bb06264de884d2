"""One implicit step's equations, for a holder who may stop anywhere, and not only on a node.

The idea: a boundary that must lie on a node moves in jerks, and so every derivative ripples. So let
a node have one more choice beside going on and stopping: to go on as far as a barrier part of the
way to its neighbour. That is again a Markov chain, with one short arm (Shortley and Weller 1938).
The node's value is a ratio of quadratics in the arm's length, so the best length has a formula, and
stopping at once is the length 0.

All of it is written for the excess of the value over the payoff of stopping, which is 0 at a
barrier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from psdjax.numerics.arrays.conversion import select
from psdjax.numerics.fd import tridiagonal
from psdjax.numerics.fd.stencil import Chain, neighbours

_SLACK = 0.2  # of a cell: the most by which two nodes' estimates of one barrier are taken to differ


class Arms(NamedTuple):
    """What the holder does at each node."""

    stops: Array
    side: Array  # -1 for a barrier below, 1 for one above, and 0 for none
    share: Array  # of the cell on that side, to the barrier

    @classmethod
    def none(cls, like: Array) -> "Arms":
        return cls(jnp.zeros(like.shape, bool), jnp.zeros_like(like), jnp.ones_like(like))


class ExcessStencil(NamedTuple):
    """The excess at each node is `source`, and these shares of that at its neighbours."""

    down: Array
    up: Array
    source: Array

    def applied(self, excess: Array) -> Array:
        below, above = neighbours(excess)
        return self.source + self.down * below + self.up * above

    def solved(self) -> Array:
        return tridiagonal.solve(-self.down, jnp.ones_like(self.source), -self.up, self.source)


class _Arm(NamedTuple):
    """With an arm of length L, the excess is L (A + B L) / (C + E L + F L²)."""

    A: Array
    B: Array
    C: Array
    E: Array
    F: Array

    def denominator(self, length: Array) -> Array:
        return self.C + length * (self.E + length * self.F)

    def best_length(self, none: Array) -> Array:
        """0 if it is best to stop at once; `none` if that is shorter, or there is no best."""
        A, B, C, E, F = self
        square = B * B * C * C - A * C * (B * E - A * F)
        has_root = (A > 0) & (square > 0)
        divisor = jnp.sqrt(jnp.where(has_root, square, 1)) - B * C
        is_near = has_root & (none * divisor > A * C)
        length = jnp.where(is_near, A * C / jnp.where(is_near, divisor, 1), none)
        return jnp.where(A > 0, length, 0)


class BackwardStep(NamedTuple):
    """One claim, from a later time to an earlier one."""

    chain: Chain
    widths: tuple[Array, Array]
    years: Array
    earning: Array  # the rate at which holding on to the payoff would gain
    carried: Array  # the later excess

    @property
    def source(self) -> Array:
        return self.carried + self.years * self.earning

    def _arm(self, side: Array | int, far_excess: Array | float) -> _Arm:
        far = jnp.where(side < 0, self.widths[1], self.widths[0])
        variance, drift = self.years * self.chain.variance, -side * self.years * self.chain.drift
        kept, slope = 1 + self.years * self.chain.discount, far_excess / far
        A, B = variance * slope + far * self.source, drift * slope + self.source
        return _Arm(A, B, variance - drift * far, variance / far + far * kept, drift / far + kept)

    def rows(self, arms: Arms | None = None) -> ExcessStencil:
        down, up = self.years * self.chain.down, self.years * self.chain.up
        scale = 1 / tridiagonal.away_from_zero(1 + self.years * self.chain.discount + down + up)
        whole = ExcessStencil(scale * down, scale * up, scale * self.source)
        if arms is None:
            return whole
        is_below, is_cut = arms.side < 0, (arms.side != 0) & ~arms.stops
        length = arms.share * jnp.where(is_below, *self.widths)
        alone, far = self._arm(arms.side, 0.0), jnp.where(is_below, *self.widths[::-1])
        scale = jnp.where(is_cut, length / jnp.where(is_cut, alone.denominator(length), 1), 0)
        passed = (
            scale * self.years * (self.chain.variance - arms.side * self.chain.drift * length) / far
        )
        source = scale * (alone.A + alone.B * length)
        cut = ExcessStencil(jnp.where(is_below, 0, passed), jnp.where(is_below, passed, 0), source)
        return select((arms.side != 0) | arms.stops, cut, whole)

    def shares(self, excess: Array, most: float) -> tuple[Array, Array]:
        """Of its cell, at which each node would put a barrier below it, and one above."""
        below, above = neighbours(excess)
        sides = zip((-1, 1), (above, below), self.widths, strict=True)
        lower, upper = (self._arm(side, x).best_length(most * h) / h for side, x, h in sides)
        return lower, upper

    def best(self, excess: Array) -> tuple[Arms, Array]:
        """What is best at each inner node, given its neighbours' excess; and what it then has."""
        shares, found = self.shares(excess, 1.0), []
        for side, far, share, width in zip(
            (-1, 1), neighbours(excess)[::-1], shares, self.widths, strict=True
        ):
            arm, length = self._arm(side, far), share * width
            divisor = jnp.where(share > 0, arm.denominator(length), 1)
            found.append(length * (arm.A + arm.B * length) / divisor)
        is_below, going_on = found[0] >= found[1], self.rows().applied(excess)
        cut = jnp.maximum(jnp.maximum(found[0], found[1]), 0)
        # Stopping can be best only where waiting loses money, and elsewhere ties would be noise.
        is_cut = (self.years * self.earning < 0) & (cut >= going_on)
        sides = jnp.where(is_cut, jnp.where(is_below, -1, 1), 0).astype(excess.dtype)
        arms = Arms(is_cut & (cut <= 0), sides, jnp.where(is_below, *shares))
        return arms, jnp.where(is_cut, cut, going_on)

    def smoothed(self, excess: Array, stops: Array) -> Arms:
        """The barriers that others see, which move through a cell at an even pace.

        A node takes the excess to be a parabola, and the cubic term moves its barrier by an amount
        that depends on the share θ: in proportion to 3θ² − 1. The holder does not feel that, being
        at its optimum, but other claims would. The next node's view of the same barrier is out by
        another known amount, so the gap between the two gives the term, and it is taken off.
        """
        found, wanted = Arms.none(excess)._replace(stops=stops), self.shares(excess, 3.0)
        for place, side in ((1, 1.0), (0, -1.0)):
            near, far = self.widths[place], self.widths[1 - place]
            own, beyond = wanted[place], neighbours(wanted[place])[1 - place]
            # A barrier that would be far past a stopped node is held there, by a kink.
            own = jnp.where(own < 1 + _SLACK, own, jnp.maximum(2 + 2 * _SLACK - own, 1))
            gap = (beyond - 1) * far / near - own
            gap = jnp.sign(gap) * jnp.clip(jnp.minimum(abs(gap), 2 * _SLACK - abs(gap)), 0, None)
            apart = (own + 2) * (2 * own + 1) - own * (1 - own**2) / (own + 2) - (3 * own**2 - 1)
            share = own - gap * (3 * own**2 - 1) / apart
            arm = self._arm(jnp.full_like(excess, side), 0.0)
            share = jnp.maximum(share, -0.25 * arm.C / (arm.E * near))
            is_first = ~stops & neighbours(stops)[place]
            found = select(is_first, Arms(stops, jnp.full_like(excess, side), share), found)
        return found
