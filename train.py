"""The same as `reserve-torch train`."""

import sys

from reserve_torch.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
