"""``python -m bayessae``."""

import sys

from bayessae.cli.main import main

sys.exit(main())
