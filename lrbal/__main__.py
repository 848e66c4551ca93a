import sys

from lrbal._cli.main import main

sys.exit(main())
