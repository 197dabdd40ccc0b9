"""A whole job: file -> scan -> calibration -> parts -> file."""
