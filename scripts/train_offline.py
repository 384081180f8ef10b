"""The same as `torchsne offline`. Run it with --help for the flags."""

import sys

from torchsne._cli.main import main

if __name__ == "__main__":
    sys.exit(main(["offline", *sys.argv[1:]]))
