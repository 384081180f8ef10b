"""The command line: flags to a config, a call, a printed summary."""
