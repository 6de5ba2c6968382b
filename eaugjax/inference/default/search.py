"""The search for the most probable model of a response, and the posterior mass around it.

The prior has m effects with the chance ``2^-(m + 1)``, and each lies at a candidate drawn from
``Candidates.log_prior``. So adding an effect to m others multiplies a model's prior chance by
``(m + 1) / 2`` times that of the candidate.
"""

import math
from typing import NamedTuple

import numpy as np

from eaugjax.inference.default.candidates import SIZE_CHANCES, ColumnSet
from eaugjax.inference.default.kernels import BELOW_ONE
from eaugjax.inference.default.scanner import (
    BACKGROUNDS,
    FEATURE_COUNTS,
    Effect,
    Model,
    Scan,
    Scanned,
    Scanner,
    Steps,
    scans_of,
)
from eaugjax.inference.statistics.robust import FLAT_PRIOR

MOST_EFFECTS = 40
_FURTHER_EFFECT = 0.5  # the prior chance that there is one, however many there are already
_ANY_BACKGROUND = 0.002  # its prior chance, which its levels share: about that of one more effect
# These bound the work. The posterior allows for an effect whether or not the search takes it in.
_WORTH_ADDING = math.log(0.25)  # posterior odds
_WORTH_ALLOWING_FOR = math.log(0.02)  # the posterior chance of a further effect
_WORTH_MOVING = 0.05  # in log-probability
_WORTH_KEEPING = -10.0  # the log of a mode's mass over the best one's
_WIDEST_SLOT = 2.0  # what moves and near copies add to the log of a mass, for each effect
_LINKED = 0.2  # the correlation from which two effects can stand in for each other


def log_sum(logs: np.ndarray) -> float:
    """The log of 1 plus the sum of the exponentials."""
    top = max(logs.max(), 0.0)
    return top + math.log(math.exp(-top) + np.exp(logs - top).sum())


def log_further(effects: int) -> float:
    """The prior odds of a further effect, anywhere, beside so many."""
    return math.log(_FURTHER_EFFECT * (effects + 1))


class Addition(NamedTuple):
    """An effect at its likeliest size, and the posterior odds of adding it at any size."""

    effect: Effect
    log_odds: float


class Slot(NamedTuple):
    """Where one effect may lie, given the others.

    Attributes:
        log_chances: of each bin. The rest of the chance is that of no effect.
        log_absent: that rest.
        log_width: the log of the mass of all these models over that of the one found.
    """

    log_chances: np.ndarray
    log_absent: float
    log_width: float


class Mode(NamedTuple):
    """A model that no single change improves, and the models that differ from it in each effect.

    Attributes:
        slots: one for each effect.
        further: the slot of an effect that the model lacks.
        following: the likeliest such effect.
        log_mass: the posterior mass of them all, up to a constant of the response.
    """

    model: Model
    slots: dict[Effect, Slot]
    further: Slot
    following: Addition
    log_mass: float


class Search:
    """The search in the models of one response."""

    def __init__(self, scanner: Scanner, target: Scanned):
        self.scanner = scanner
        self.target = target
        self._barred_modes: dict[tuple[Model, bytes], Mode] = {}

    def _log_posterior(self, model: Model) -> float:
        candidates = self.scanner.candidates
        count = len(model.effects)
        each = math.log(_FURTHER_EFFECT)
        prior = math.lgamma(count + 1) + count * each + _log_background_prior(model.background)
        for candidate, size in model.effects:
            prior += candidates.log_prior[candidate] + math.log(SIZE_CHANCES[size])
        return self.target.scans[model].log_likelihood + prior

    def _best_addition(self, model: Model, barred: ColumnSet | None) -> Addition:
        """To a model that has been scanned."""
        scan = self.target.scans[model]
        odds = scan.log_best + log_further(len(model.effects))
        if barred is not None:
            odds[barred.bins] = -np.inf
        best = int(odds.argmax())
        return Addition(scan.best_effect(best), float(odds[best]))

    def addition_at(self, model: Model, candidate: int) -> Addition:
        """The scan has it if it is the best of its bin. Any other is a single column."""
        scanner = self.scanner
        scan = self.target.scans[model]
        log_prior = log_further(len(model.effects))
        own = scanner.candidates.bins.of_candidate[candidate]
        if scan.best[own] == candidate:
            return Addition(scan.best_effect(own), float(scan.log_best[own]) + log_prior)
        column = scanner.spectrum.columns[candidate : candidate + 1]
        (solved,) = self.solve(model, column)
        sizes = scanner.candidates.sizes
        degrees = scanner.degrees(self.target)
        inflation = 1 + sizes * (solved @ column[0])
        shares = sizes * (solved @ self.target.y) ** 2 / inflation / (scan.variance * degrees)
        log_factors = -(np.log(inflation) + degrees * np.log1p(-np.minimum(shares, BELOW_ONE))) / 2
        log_factors += np.log(SIZE_CHANCES)
        log_prior += scanner.candidates.log_prior[candidate]
        effect = Effect(candidate, int(log_factors.argmax()))
        return Addition(effect, float(np.logaddexp.reduce(log_factors)) + log_prior)

    def has_room(self, model: Model) -> bool:
        """Whether it can take one more effect, and still be scanned with yet another."""
        widest = self.scanner.width(model) + 2 * self.scanner.candidates.most_axes
        return len(model.effects) < MOST_EFFECTS and widest <= FEATURE_COUNTS[-1]

    def _with_best_addition(self, model: Model, barred: ColumnSet | None) -> Model | None:
        best = self._best_addition(model, barred)
        if best.log_odds <= _WORTH_ADDING or not self.has_room(model):
            return None
        return model.plus(best.effect)

    def _best_change(self, model: Model, movable: list[Effect], barred: ColumnSet | None) -> Model:
        """Move or drop the one effect that gains most by it, and resize the others."""
        best_gain = _WORTH_MOVING
        changed = {}
        move: dict[Effect, Effect | None] = {}
        for effect in movable:
            rest = model.less(effect)
            here = self.addition_at(rest, effect.candidate)
            best = self._best_addition(rest, barred) if self.has_room(rest) else here
            changed[effect] = here.effect
            gain = max(best.log_odds, _WORTH_ADDING) - here.log_odds
            if gain > best_gain:
                best_gain = gain
                move = {effect: best.effect if best.log_odds > _WORTH_ADDING else None}
        effects = ((changed | move).get(effect, effect) for effect in model.effects)
        return Model(model.background, tuple(sorted(e for e in effects if e is not None)))

    def climb(
        self,
        model: Model,
        barred: ColumnSet | None = None,
        fixed: dict[Effect, Slot] | None = None,
    ) -> Steps[Mode]:
        """Add, move and drop effects until no change helps. The ``fixed`` ones stay as they are."""
        fixed = {} if fixed is None else fixed
        seen = {model}
        while True:
            yield from scans_of(self.target, [model])
            following = self._with_best_addition(model, barred)
            if following is None or following in seen:
                movable = [effect for effect in model.effects if effect not in fixed]
                yield from scans_of(self.target, [model.less(effect) for effect in movable])
                following = self._best_change(model, movable, barred)
                if following in seen:
                    return self._mode_at(model, barred, fixed)
            model = following
            seen.add(model)

    def _slot(self, rest: Model, model: Model, barred: ColumnSet | None) -> Slot:
        scan = self.target.scans[rest]
        odds = scan.log_best + scan.log_breadth + log_further(len(rest.effects))
        if barred is not None:
            odds[barred.bins] = -np.inf
        total = log_sum(odds)
        width = total + self._log_posterior(rest) - self._log_posterior(model)
        return Slot(odds - total, -total, width)

    def _mode_at(self, model: Model, barred: ColumnSet | None, fixed: dict[Effect, Slot]) -> Mode:
        slots = {
            effect: fixed[effect]
            if effect in fixed
            else self._slot(model.less(effect), model, barred)
            for effect in model.effects
        }
        further = self._slot(model, model, barred)
        widths = further.log_width + sum(slot.log_width for slot in slots.values())
        following = self._best_addition(model, barred)
        return Mode(model, slots, further, following, self._log_posterior(model) + widths)

    def next_likeliest(self, mode: Mode) -> Model:
        """The model with the likeliest further effect."""
        return mode.model.plus(mode.following.effect)

    def cautious(self, mode: Mode) -> Model:
        """The mode's model, with the likeliest further effect unless that is very unlikely."""
        likely = mode.following.log_odds + mode.further.log_absent > _WORTH_ALLOWING_FOR
        return self.next_likeliest(mode) if likely else mode.model

    def without(self, mode: Mode, barred: ColumnSet) -> Steps[Mode]:
        """The mode that is reached from this one once the candidates of a set are barred.

        Effects that are correlated with those taken out may move to make up for them.
        """
        key = (mode.model, barred.bins.tobytes())
        if key not in self._barred_modes:
            gone = [
                effect for effect in mode.model.effects if effect.candidate in barred.candidates
            ]
            rest = mode.model.less(*gone)
            linked = self._linked(rest.effects, gone)
            fixed = {effect: mode.slots[effect] for effect in rest.effects if effect not in linked}
            self._barred_modes[key] = yield from self.climb(rest, barred, fixed)
        return self._barred_modes[key]

    def _linked(self, effects: tuple[Effect, ...], others: list[Effect]) -> set[Effect]:
        def leading(effect: Effect) -> np.ndarray:
            vector = self.scanner.candidates.vectors(effect.candidate, columns)[0]
            return vector / np.linalg.norm(vector)

        if not others:
            return set()
        columns = self.scanner.spectrum.columns
        directions = np.array([leading(effect) for effect in others])
        return {e for e in effects if np.abs(directions @ leading(e)).max() > _LINKED}

    def log_likelihoods(self, features: np.ndarray, backgrounds: np.ndarray) -> np.ndarray:
        """That of a model with any features, scaled by their prior SDs, at these backgrounds."""
        y = self.target.y
        weights = self.scanner.weights[backgrounds]
        square = weights @ y**2 + self.scanner.known_squares(self.target)
        log_determinant = np.zeros(len(weights))
        if len(features):
            weighted = features * weights[:, None]
            gram = weighted @ features.T + np.eye(len(features))
            scores = weighted @ y
            square -= np.sum(scores * np.linalg.solve(gram, scores[..., None])[..., 0], axis=1)
            log_determinant = np.linalg.slogdet(gram)[1]
        return self.scanner.log_likelihood(self.target, backgrounds, square, log_determinant)

    def solve(
        self, model: Model, vectors: np.ndarray, flat: np.ndarray | None = None
    ) -> np.ndarray:
        """``V^-1`` times each row of ``vectors``. The features ``flat`` are projected out too."""
        weights = self.scanner.weights[model.background]
        features = self.scanner.features(model)
        if flat is not None:
            features = np.vstack([features, FLAT_PRIOR * flat])
        weighted = features * weights
        gram = weighted @ features.T + np.eye(len(features))
        return vectors * weights - np.linalg.solve(gram, weighted @ vectors.T).T @ weighted

    def fitted_effect(self, base: Model, effects: Model) -> np.ndarray:
        """The posterior mean of the sum of some ``effects``, beside those of ``base``."""
        features = self.scanner.features(effects)
        solved = self.solve(base, features)
        gram = solved @ features.T + np.eye(len(features))
        return np.linalg.solve(gram, solved @ self.target.y) @ features

    def _best_background(self, model: Model) -> Model:
        levels = np.arange(len(self.scanner.weights))
        posterior = self.log_likelihoods(self.scanner.features(model), levels)
        posterior += np.array([_log_background_prior(level) for level in levels.tolist()])
        return model._replace(background=int(posterior.argmax()))

    def _grow(self, model: Model, free_background: bool) -> Steps[Model]:
        """Only add effects, which takes one scan for each."""
        while True:
            yield from scans_of(self.target, [model])
            following = self._with_best_addition(model, None)
            if following is None:
                return model
            model = self._best_background(following) if free_background else following

    def _settle(self, model: Model) -> Steps[Mode]:
        """Climb in the effects and in the background by turns."""
        tried = set()
        while model.background not in tried:
            tried.add(model.background)
            mode = yield from self.climb(model)
            model = self._best_background(mode.model)
        return mode

    def _escape(self, mode: Mode) -> Steps[Mode]:
        """Bar each effect's group in turn, and go on from any better mode that this finds.

        A greedy search may put one effect on a column that tags two others.
        """
        candidates = self.scanner.candidates
        for effect in mode.model.effects:
            group = candidates.group[effect.candidate]
            if effect not in mode.slots or group == len(candidates.predictors.groups.labels):
                continue
            rival = yield from self.without(mode, candidates.of_groups([group]))
            if self._log_posterior(rival.model) > self._log_posterior(mode.model) + _WORTH_MOVING:
                better = yield from self._settle(rival.model)
                mode = max(mode, better, key=lambda found: self._log_posterior(found.model))
        return mode

    def modes(self) -> Steps[list[Mode]]:
        """The modes that are reached from the best background and from none, the best first."""
        start = self._best_background(Model(0))
        grown = yield from self._grow(start, free_background=True)
        best = yield from self._escape((yield from self._settle(grown)))
        found = {best.model: best}
        if start.background:
            # A background may have taken the place of a few clear effects.
            grown = yield from self._grow(Model(0), free_background=False)
            at_most = self._log_posterior(grown) + _WIDEST_SLOT * (len(grown.effects) + 1)
            if at_most > best.log_mass + _WORTH_KEEPING:
                mode = yield from self._settle(grown)
                if mode.model not in found:
                    mode = yield from self._escape(mode)
                    found[mode.model] = mode
        ranked = sorted(found.values(), key=lambda mode: -mode.log_mass)
        return [mode for mode in ranked if mode.log_mass > ranked[0].log_mass + _WORTH_KEEPING]

    def scan(self, model: Model) -> Scan:
        return self.target.scans[model]


def _log_background_prior(level: int) -> float:
    return math.log(_ANY_BACKGROUND / (len(BACKGROUNDS) - 1) if level else 1 - _ANY_BACKGROUND)
