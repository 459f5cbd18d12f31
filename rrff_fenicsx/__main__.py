"""``python -m rrff_fenicsx`` is the ``rrff`` command."""

from rrff_fenicsx.cli import main

main()
