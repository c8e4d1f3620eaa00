"""The commands that only read and write files. Each has `add_arguments(parser)` and `run(args)`."""
