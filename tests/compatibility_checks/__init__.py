"""The parts of tests/compatibility."""
