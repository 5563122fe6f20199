from handlerd.cli.main import main

raise SystemExit(main())
