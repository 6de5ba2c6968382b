"""The library's messages name its arguments and calls. The command says its own options instead."""

import re

# Each pattern, and what the command says for it.
_PHRASES = {
    r"\b(family|statistic|errors|scores|kinship|tree)='(\w+)'": r"--\1 \2",
    r"\b([Rr]aise) num_draws\b": r"\1 --num-draws",
    r"\b([Rr]aise) max_solves\b": r"\1 --max-solves",
    r"\b([Rr]aise) lam\b": r"\1 --lam",
    r"\bpass sigma\b": "give --sigma",
    r"\bPass sigma\b": "Give --sigma",
    r"\bleave family out\b": "leave --family out",
    r"\bleave errors and sigma at their defaults\b": "leave out --errors and --sigma",
    r"\bleave errors at its default\b": "leave out --errors",
    r"\bPass a tree of your own\b": "Give a tree of your own, as --tree FILE",
    r"\bUse group_test or hierarchical_test\b": "Use eaugjax test",
    r"\bto_frame\(\) and --out have them all": "A table from --out has them all",
}


def for_the_command(message: str) -> str:
    for pattern, phrase in _PHRASES.items():
        message = re.sub(pattern, phrase, message)
    return message
