"""`python -m hsfem_mpi` is the `hsfem` command."""

from hsfem_mpi.cli.main import main

raise SystemExit(main())
