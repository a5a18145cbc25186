"""What every part shares: errors, notes, argument checks, child processes, progress and files."""
