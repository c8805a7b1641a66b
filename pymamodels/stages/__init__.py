"""The stage: a process over one sample, as a Pyomo block and as a numeric function."""
