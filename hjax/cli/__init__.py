"""The `hjax` command: flags and messages, nothing else."""
