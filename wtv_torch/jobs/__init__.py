"""A whole job: file -> scan -> survey -> parts -> file."""
