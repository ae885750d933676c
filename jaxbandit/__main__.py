from jaxbandit.cli import main

raise SystemExit(main())
