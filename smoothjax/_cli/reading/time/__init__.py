"""From a column of times to an evenly spaced grid."""
