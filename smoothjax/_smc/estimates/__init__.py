"""From the repeats' particles to states, paths and diagnostics."""
