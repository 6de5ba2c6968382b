from eaugjax.cli import main

raise SystemExit(main())
