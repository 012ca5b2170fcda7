"""Deciding whether to trust a run.

A check is a pure function from arrays to a `Fault` or None. `table.CHECKS` lists them all, with
their stages, thresholds and remedies. A stage only gives its arrays to `verdicts.judge`, and a
`Basis` gathers the verdicts behind one result.
"""
