from hsfem_mpi.cli.main import main

raise SystemExit(main())
