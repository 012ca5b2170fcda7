"""One module for each experiment: a `Config` class, and ``run(config) -> Findings``.

A config's ``experiment = "some-name"`` selects the module ``some_name``. Modules whose names start
with an underscore are what the experiments share, and what takes a config file to a folder of
results (`_run`).
"""
