"""What every stage needs: errors, checks, limits, devices and safe access to files."""
