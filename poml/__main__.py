from poml.cli import main

raise SystemExit(main())
