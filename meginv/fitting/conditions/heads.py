"""Runs that are each of one condition, and each with a head position of its own."""

from dataclasses import replace

import numpy as np

from meginv.estimation.spectral.descent import Search
from meginv.estimation.spectral.likelihood import TermModel
from meginv.fitting.full.stages import Stages
from meginv.model.terms.head import Size
from meginv.model.terms.source import Source

_ROUNDS, _STEPS = 4, 30


def with_heads_of_their_own(stages: Stages) -> TermModel:
    """While such runs share their rhythms, each one's head and background take up much of what sets it apart.

    So those are fitted again beside rhythms of the run's own, at the size that its lead field states.
    """
    model = replace(stages.model, values=dict(stages.model.values))
    units = np.array([one.unit * one.to_physical for one in stages.scans])
    for k, one in enumerate(stages.scans):
        if len(stages.scans) == 1 or len(set(one.scan.conditions or ())) > 1:
            continue
        terms, size = model.terms[k], model.first(Size, k)
        model.values[size] = model.values[model.first(Size)] + 2 * np.log(units[0] / units[k])
        held = {size, *(term for term in terms if term.scope == "person" and not isinstance(term, Source))}
        alone = TermModel(
            [one.setting],
            [terms],
            {term: model.values[term] for term in terms},
            held | model.held & set(terms),
        )
        Search(alone).run(_ROUNDS, _STEPS)
        model.values |= {term: alone.values[term] for term in terms if term.scope == "scan"}
    return model
