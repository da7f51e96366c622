import sys

from approx_mapi.cli import main

sys.exit(main())
