"""A read-only page that follows a running `operate` or `run`."""
