from coquant.cli import main

raise SystemExit(main())
