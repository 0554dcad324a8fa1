"""What every folder needs: errors, warnings, checks, settings, limits and progress."""
