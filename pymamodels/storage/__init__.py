"""Files that outlive a run: checkpoints, histories and saved runs."""
