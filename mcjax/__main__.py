"""``python -m mcjax``."""

from mcjax.cli import main

main()
