"""Ghosts: a column with no effect that is found in place of several weaker effects that it tags.

None of the weak effects pays for its place in a sparse model, so the search cannot see them. Here
they are given one variance together, on the columns that are most like the finding.
"""

import math

import numpy as np

from eaugjax._base.errors import listing
from eaugjax.inference.default.candidates import ColumnSet
from eaugjax.inference.default.fit import ResponseFit
from eaugjax.inference.default.scanner import Model
from eaugjax.inference.statistics import notes
from eaugjax.inference.statistics.notes import Note, Notes

_MOST_NEIGHBOURS = 30
_BEYOND_CHANCE = 2.0  # a neighbour's correlation with the finding, in standard errors
_RIDGE = 0.5  # in imitating the finding, so that it is spread over many neighbours
_SCATTER = 0.1  # the variance of the weak effects about that imitation, over its own
_ABOUT_AS_WELL = math.log(1 / 20)  # their likelihood over the finding's
_MOST_NAMED = 6


def ghost_note(fit: ResponseFit, found: ColumnSet) -> Notes:
    """The note of a finding, if its neighbours explain the data about as well; or nothing."""
    search = fit.search
    spectrum = search.scanner.spectrum
    model = fit.model
    if not any(effect.candidate in found.candidates for effect in model.effects):
        model = search.cautious(fit.modes[0])
    own = tuple(effect for effect in model.effects if effect.candidate in found.candidates)
    if not own:
        return ()
    base = model.less(*own)
    effect = search.fitted_effect(base, Model(0, own))
    # The leading column is imitated, since a fitted mix of columns would hold some of the noise.
    members = spectrum.columns[found.columns]
    lead = members[np.abs(members @ search.solve(base, effect[None])[0]).argmax()]
    solved = search.solve(base, lead[None])[0]
    likeness = np.abs(spectrum.columns @ solved) / math.sqrt(solved @ lead)
    likeness[found.columns] = 0
    near = np.argsort(-likeness)[:_MOST_NEIGHBOURS]
    near = near[likeness[near] > _BEYOND_CHANCE / math.sqrt(spectrum.degrees)]
    if len(near) < 2:
        return ()

    # The weak effects are expected in the proportions in which the neighbours best imitate it.
    neighbours = spectrum.columns[near]
    weighted = search.solve(base, neighbours)
    gram = weighted @ neighbours.T
    mix = np.linalg.solve(gram + _RIDGE * np.eye(len(near)), weighted @ lead)
    mix /= np.linalg.norm(mix @ neighbours)
    size = math.sqrt(effect @ effect / search.scan(fit.model).variance)
    root = size * np.vstack([mix, math.sqrt(_SCATTER / len(near)) * np.eye(len(near))])
    level = np.array([model.background])
    weak = np.vstack([search.scanner.features(base), root @ neighbours])
    ratio = search.log_likelihoods(weak, level) - search.log_likelihoods(
        search.scanner.features(model), level
    )
    if ratio[0] < _ABOUT_AS_WELL:
        return ()

    scores = root @ (weighted @ search.target.y)
    coefficients = np.linalg.solve(root @ gram @ root.T + np.eye(len(root)), scores) @ root
    groups = search.scanner.candidates.predictors.groups
    ranked = dict.fromkeys(groups.codes[near[np.argsort(-np.abs(coefficients))]].tolist())
    named = [groups.labels[group] for group in ranked][:_MOST_NAMED]
    return (Note(notes.GHOST, listing(named, _MOST_NAMED)),)
