"""`python -m pmcmc` is the command `pmcmc`."""

import sys

from pmcmc.cli import main

sys.exit(main())
