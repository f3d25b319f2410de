"""A run of the workflow: its config, its plan and its jobs."""
