"""The release number, in one place for the build and for stored results."""

__version__ = "0.3.0"
