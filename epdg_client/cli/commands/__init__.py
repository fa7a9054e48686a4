"""One module for each subcommand, which `main` imports by its name."""
