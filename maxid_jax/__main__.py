"""`python -m maxid_jax`, which is the command `maxid`."""

import sys

from maxid_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
