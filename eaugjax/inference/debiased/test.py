"""The de-biased test, behind the protocol of tests."""

import dataclasses
from collections.abc import Sequence

from eaugjax.inference.debiased.bootstrap import Outcome, run_tests
from eaugjax.inference.debiased.scores import Scores
from eaugjax.inference.statistics.multiplicity import family_wise
from eaugjax.inference.statistics.protocol import Answer, Rows, Trait


@dataclasses.dataclass(frozen=True)
class DebiasedTest:
    """For linear problems with independent errors. ``always_draw`` bootstraps an F test too."""

    scores: Scores
    always_draw: bool = False

    def answer(self, traits: Sequence[Trait]) -> list[Answer[Outcome]]:
        return list(map(self._answer, run_tests(self.scores, traits, self.always_draw)))

    def _answer(self, outcome: Outcome) -> Answer[Outcome]:
        statistic = outcome.estimates.statistic
        log_p, relative_error, _ = outcome.null.p_values
        log_fwer = family_wise(log_p, statistic, outcome.null.draws)
        return Answer(Rows(statistic, log_p, relative_error, log_fwer, outcome.notes), outcome)
