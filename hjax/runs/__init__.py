"""The experiment of the paper: `run` and `step`, which measure an algorithm and certify nothing."""
