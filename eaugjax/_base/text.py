"""Text that is safe to show."""


def printable(text: str) -> str:
    """Control characters in a label would act on the terminal, so they are spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
