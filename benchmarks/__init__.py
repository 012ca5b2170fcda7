"""Speed and memory, as ratios to a fair peer in the same run: ``python -m benchmarks``.

Each module whose name has no leading underscore defines ``measure() -> list[Row]``.
"""
