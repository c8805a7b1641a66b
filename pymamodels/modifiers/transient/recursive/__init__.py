"""The learner of release 0.1.0, with which a run that was stored then goes on."""
