"""The same as `torchsne online`. Run it with --help for the flags."""

import sys

from torchsne._cli.main import main

if __name__ == "__main__":
    sys.exit(main(["online", *sys.argv[1:]]))
