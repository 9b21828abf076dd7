"""The statistics, one topic a file."""
