"""The runner, devices, checkpoints and progress."""
