"""Tail probabilities, from a given proposal or from an engine that adapts to the event.

Read ``engine`` first, then ``phases``. The search is in ``explorers``, ``trial`` and ``regions``,
and the second estimator in ``annealing`` and ``pilot``. ``pure`` and ``call`` are the two ways in.
"""
