from cpcjax._app.cli import main

raise SystemExit(main())
