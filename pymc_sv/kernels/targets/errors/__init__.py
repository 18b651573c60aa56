"""The laws of the returns' errors, a file each."""
