"""What the command adds to a result, since only it knows the user's files."""

import copy

import numpy as np

from eaugjax._base.display import Printout, Table
from eaugjax._base.errors import listing
from eaugjax.cli.places import span_of
from eaugjax.inference.calls.results import MOST_NAMED, GroupTestResult
from eaugjax.io.dataset import Dataset


def untested(data: Dataset) -> list[str]:
    """A line on the columns that lie in no set, if there are any."""
    if data.sets is None:
        return []
    if data.within is not None:
        return ["With --cis, each variant that lies in no set is tested as a group of its own."]
    count = data.X.shape[1] - len({k for members in data.sets.values() for k in members})
    line = f"{count:,} column(s) in no set are adjusted for, and not tested. --tree tests them too."
    return [line] if count else []


def margin_of_genes(data: Dataset) -> list[str]:
    if data.margin is None:
        return []
    return [f"Each gene has a margin of {data.margin}, so a finding may lie outside its gene."]


def _cases(result: GroupTestResult, data: Dataset) -> list[str]:
    if "case" not in result.settings:
        return []
    count = int(np.sum(data.y == result.settings["case"]))
    return [f"{count:,} cases and {len(data.y) - count:,} controls."]


def layout_for(result: Table, data: Dataset) -> Printout:
    """The result's own layout, with the covariates, the alleles and the findings' positions."""
    variants = data.variants
    if variants is not None and data.has_alleles and isinstance(result, GroupTestResult):
        result = copy.copy(result)
        result._unit_of = lambda lead: (  # noqa: SLF001
            f"each {variants[lead].allele} in place of {variants[lead].other_allele} at {lead}"
        )
    layout = result.layout()
    lines = list(layout.summary)
    if data.covariate_names:
        lines.append(f"Adjusted for {listing(data.covariate_names, MOST_NAMED)}.")
    if data.places is not None and isinstance(result, GroupTestResult):
        found = result.findings()
        spans = [f"{own.name} at {span_of(own.members, data)}" for own in found.itertuples()]
        if spans:
            lines.append(f"Positions: {listing(spans, MOST_NAMED)}.")
    lines += margin_of_genes(data)
    if isinstance(result, GroupTestResult):
        lines += _cases(result, data) + untested(data)
    return layout._replace(summary=lines)
