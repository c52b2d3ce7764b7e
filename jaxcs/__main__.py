import sys

from jaxcs.cli import main

sys.exit(main())
