"""One period of the proof: from a function above the value of the next states, to one above the present value.

    φ_t(x) >= reward(x, u) + δ φ_{t+1}(f(x, u))    for every feasible x and u

On each box the reward and f lie within known errors of planes, and φ_{t+1} lies below a plane with any slope b that we
care to choose. So the right side is below a plane in x. Three slopes are tried: that of φ_{t+1} itself; the one that
makes the right side flat in u, which is the multiplier where a constraint or a threshold stops the harvest; and zero.
"""

import numpy as np

from harvestopt.models.arrays import TINY, Array, Indices
from harvestopt.models.clock import checkpoint
from harvestopt.solvers.bound.boxes import Boxes, IntervalEquations
from harvestopt.solvers.bound.enclosures import OUTWARD_ROUNDING, Enclosure
from harvestopt.solvers.bound.intervals import Interval
from harvestopt.solvers.bound.planes import Cells, Planes, above, with_ceilings


def planes_above(enclosure: Enclosure, output: int) -> Planes:
    """By box. Where the output has no lower limit, its plane is flat at its upper one."""
    values = enclosure.centre[output] + enclosure.error[output]
    values = np.where(np.isfinite(values), values + OUTWARD_ROUNDING * np.abs(values), enclosure.high[output])
    return Planes(
        np.where(np.isnan(values), -np.inf, values),
        enclosure.slopes[:, output],
        np.fmax(enclosure.high[output], -np.inf),
    )


class Backup:
    """All that does not depend on φ is worked out once. `kept` numbers the boxes that may be feasible."""

    def __init__(self, equations: IntervalEquations, cells: Cells, boxes: Boxes, t: int) -> None:
        self.cells, self.discount = cells, equations.timeline.model.discount_factor
        n, (step, possible) = cells.dimensions, equations.step(cells, boxes, t)
        # Every feasible path stays within the edges, so what lies outside them is no concern.
        low = np.maximum(step.low[:n], cells.edges[:, :1])
        high = np.minimum(step.high[:n], cells.edges[:, -1:])
        self.kept = np.flatnonzero(possible & (low <= high).all(axis=0))
        step, boxes = Enclosure(*(part[..., self.kept] for part in step)), boxes.chosen(self.kept)
        arrivals = Interval(low[:, self.kept], high[:, self.kept])
        self.cover = cells.cover(arrivals)
        self.present, self.starts, self.groups = np.unique(
            boxes.cells, return_index=True, return_inverse=True
        )

        radii = np.nan_to_num(boxes.inputs(cells).middle_and_radius()[1], posinf=0)  # slopes are zero there
        reward = planes_above(step, n)
        self.reward, self.reward_by_state = reward.values, reward.slopes[:n]
        self.most_reward, self.radii = reward.ceilings, radii[:n]
        self.reward_by_control = reward.slopes[n:] * radii[n:]
        self.by_state, self.by_control = step.slopes[:n, :n], step.slopes[n:, :n] * radii[n:, None]
        middle, radius = arrivals.middle_and_radius()
        bounded = np.isfinite(step.error[:n])
        centre = np.where(bounded, step.centre[:n], middle)
        self.error = np.where(bounded, step.error[:n], radius)
        self.from_cell = self.cover.centres - cells.all_centres[:, self.cover.cells]
        self.from_centre = self.cover.centres - centre[:, None]
        self.middle, self.middle_cells = middle, cells.containing(middle)
        rises = (np.abs(step.slopes) * radii[:, None]).sum(axis=0)
        self.slacks = [planes_above(step, k) for k in range(n + 1, len(step.high))]
        self.slack_terms = np.abs(step.centre[n + 1 :]) + rises[n + 1 :] + step.error[n + 1 :]
        self.control_radii = radii[n:]
        self.reward_terms = np.nan_to_num(np.abs(self.reward), posinf=0) + rises[n]
        self.state_terms = np.abs(centre) + rises[:n] + self.error + 4 * cells.magnitudes[:, None]

    def __call__(self, following: Planes) -> tuple[Planes, Indices]:
        """Also for each kept box: 2 if it decides the result on its cell, 1 if it comes near that, and otherwise 0."""
        checkpoint()
        cells, everywhere = self.cells, self.cells.on_all_grids(following)
        result = Planes(
            np.full(cells.count, -np.inf), np.zeros(cells.centres.shape), np.full(cells.count, -np.inf)
        )
        if not len(self.kept):
            return result, np.zeros(0, np.intp)
        slopes = everywhere.slopes.take(self.cover.cells, axis=1)
        values = everywhere.values.take(self.cover.cells) + (slopes * self.from_cell).sum(axis=0)
        parts = Planes(values, slopes, everywhere.ceilings.take(self.cover.cells))
        own = np.take_along_axis(slopes, parts.ceilings.argmax(axis=0)[None, None], 1)[:, 0]
        rounding = OUTWARD_ROUNDING * (self.reward_terms + cells.size_of(everywhere))
        choices = [self._with_slope(parts, slope, rounding) for slope in (own, self._flattening(own))]
        choices += [self._with_constraint(choices[0], own, k) for k in range(len(self.slacks))]
        choices.append(self._without_slope(parts, rounding))
        planes, heights = above(choices, cells.radii[:, self.present], self.starts, self.groups)
        for whole, part in zip(result, planes, strict=True):
            whole[..., self.present] = part

        at_middle = self.reward + self.discount * cells.at(following, self.middle, self.middle_cells)
        highest = np.maximum.reduceat(heights, self.starts)
        attained = np.minimum(np.fmax.reduceat(at_middle, self.starts), highest)
        halfway = np.where(np.isfinite(attained), (attained + highest) / 2, attained)
        return result, (heights > -np.inf) * np.add(
            heights >= halfway[self.groups], heights == highest[self.groups], dtype=np.intp
        )

    def _with_slope(self, parts: Planes, slope: Array, rounding: Array) -> Planes:
        """A plane in the states for each box, above the right side whatever the controls are."""
        tilts = np.abs(parts.slopes - slope[:, None]) * self.cover.radii - slope[:, None] * self.from_centre
        onward = (parts.values + tilts.sum(axis=0)).max(axis=0)
        errors = (np.abs(slope) * (self.error + OUTWARD_ROUNDING * self.state_terms)).sum(axis=0)
        values = self.reward + self.discount * (onward + errors) + np.abs(self._by_control(slope)).sum(axis=0)
        by_state = self.reward_by_state + self.discount * (self.by_state * slope).sum(axis=1)
        return with_ceilings(_settled(values + rounding, onward), by_state, self.radii)

    def _with_constraint(self, unconstrained: Planes, slope: Array, k: int) -> Planes:
        """A multiple of a slack may be added, since it is not negative. It is the one that best levels the controls."""
        slack, n, gradient = self.slacks[k], self.cells.dimensions, self._by_control(slope)
        by_control = slack.slopes[n:] * self.control_radii
        multiplier = np.fmax(-(gradient * by_control).sum(axis=0) / (by_control**2).sum(axis=0), 0)
        levelled = (np.abs(gradient + multiplier * by_control) - np.abs(gradient)).sum(axis=0)
        change = levelled + multiplier * (slack.values + OUTWARD_ROUNDING * self.slack_terms[k])
        usable = np.isfinite(change)
        slopes = unconstrained.slopes + np.where(usable, multiplier * slack.slopes[:n], 0)
        return with_ceilings(unconstrained.values + np.where(usable, change, 0), slopes, self.radii)

    def _without_slope(self, parts: Planes, rounding: Array) -> Planes:
        tops = np.minimum(
            parts.ceilings, parts.values + (np.abs(parts.slopes) * self.cover.radii).sum(axis=0)
        )
        onward = self.discount * tops.max(axis=0) + rounding
        values = self.reward + np.abs(self.reward_by_control).sum(axis=0) + onward
        return Planes(
            _settled(values, onward), self.reward_by_state, _settled(self.most_reward + onward, onward)
        )

    def _by_control(self, slope: Array) -> Array:
        return self.reward_by_control + self.discount * (self.by_control * slope).sum(axis=1)

    def _flattening(self, slope: Array) -> Array:
        """One step of steepest descent on the squared slope in the controls. For one control that makes it zero."""
        gradient = self._by_control(slope)
        direction = (self.by_control * gradient[:, None]).sum(axis=0) / self.cells.magnitudes[:, None] ** 2
        effect = self.discount * (self.by_control * direction).sum(axis=1)
        change = direction * ((gradient * effect).sum(axis=0) / ((effect**2).sum(axis=0) + TINY))
        return slope - np.where(np.isfinite(change), change, 0)


def _settled(values: Array, onward: Array) -> Array:
    """Where nothing can follow, it does not matter what the period earns. Any other NaN is an overflow."""
    return np.where(onward == -np.inf, -np.inf, np.where(np.isnan(values), np.inf, values))
