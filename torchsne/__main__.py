"""`python -m torchsne` is the `torchsne` command."""

from torchsne._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
