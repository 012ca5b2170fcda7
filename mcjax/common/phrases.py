"""Small pieces of the sentences in results and errors."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names for a message, with the middle of a long list left out."""
    shown = [name[:60] for name in names]
    if len(shown) <= most:
        return ", ".join(shown)
    return f"{', '.join(shown[: most - 2])}, ..., {shown[-1]} ({len(shown):,} in all)"


def counted(number: int, noun: str) -> str:
    """A number and its noun, in the singular or plural."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def capitalised(text: str) -> str:
    """With a capital first letter. Unlike `str.capitalize`, it leaves names as they are."""
    return text[:1].upper() + text[1:]


def duration(seconds: float) -> str:
    """A time, to two digits, in the largest unit of which it has at least two."""
    units = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), units[-1])
    return f"{float(f'{seconds / size:.2g}'):,g} {name}"
