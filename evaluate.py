"""The same as `reserve-torch evaluate`."""

import sys

from reserve_torch.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
