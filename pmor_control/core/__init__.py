"""What every method stands on: errors, arrays, the parameter box, threads and limits."""
