"""`python -m ryu_flowsampler` is the `flowsampler` command."""

from ryu_flowsampler.cli.main import main

raise SystemExit(main())
