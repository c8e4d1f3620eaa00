"""The commands that set up and run the live system. Each has `add_arguments(parser)` and `run(args)`."""
