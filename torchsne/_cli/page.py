"""`torchsne report`."""

from torchsne._cli import flags as cli
from torchsne._cli.report import Report, aligned
from torchsne._errors import InputError
from torchsne._report import write_report

__all__ = ["report"]


def report(flags: cli.Report) -> Report:
    if flags.out is not None and flags.out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {flags.out}. Give the name of a file that ends in .html.")
    path = write_report(flags.run, flags.out)
    return {"report": str(path)}, aligned({"report": path})
