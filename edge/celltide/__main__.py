import sys

from celltide.cli import main

sys.exit(main())
